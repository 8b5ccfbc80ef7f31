//! Types that share memory, borrow it, or change behind `&self`. All of them turn images off, but
//! the walks still pass through them where they can.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::rc::{self, Rc};
use std::sync::{self, Arc, Mutex, PoisonError, RwLock};

use crate::state::{Inspector, Persistent, Restorer, Shape};

/// Implements `Persistent` for a cell or a lock, given how to reach the `T` inside, as options:
/// shared, then exclusive.
macro_rules! wrapper {
    ($name:literal, $ty:ty, $what:literal, |$this:ident| $shared:expr, $exclusive:expr $(, $job:ident)?) => {
        impl<T: Persistent + ?Sized> Persistent for $ty {
            fn shape() -> Shape<Self> {
                Shape::opaque($name, $what).element::<T>().can_change()$(.$job())?
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                let $this = self;
                inspector.changeable();
                if inspector.wants::<T>() && let Some(inner) = $shared {
                    inspector.visit::<T>(&inner);
                }
            }

            fn restore(&mut self, restorer: &Restorer) {
                let $this = self;
                if let Some(inner) = $exclusive {
                    restorer.visit::<T>(inner);
                }
            }
        }
    };
}

wrapper!(
    "Cell",
    Cell<T>,
    "a `Cell`, which can change outside operations",
    |_cell| None::<Box<T>>,
    Some(_cell.get_mut())
);
wrapper!(
    "RefCell",
    RefCell<T>,
    "a `RefCell`, which can change outside operations",
    |cell| cell.try_borrow().ok(),
    Some(cell.get_mut())
);
wrapper!(
    "Mutex",
    Mutex<T>,
    "a `Mutex`, which an image could catch locked (`pronto::Lock` allows images)",
    |lock| Some(lock.lock().unwrap_or_else(PoisonError::into_inner)),
    {
        lock.clear_poison();
        lock.get_mut().ok()
    },
    can_be_poisoned
);
wrapper!(
    "RwLock",
    RwLock<T>,
    "an `RwLock`, which an image could catch locked (`pronto::Lock` allows images)",
    |lock| Some(lock.read().unwrap_or_else(PoisonError::into_inner)),
    {
        lock.clear_poison();
        lock.get_mut().ok()
    },
    can_be_poisoned
);

/// Implements `Persistent` for a counted pointer and for its `Weak`.
macro_rules! counted {
    ($name:ident, $module:ident, $what:literal) => {
        impl<T: Persistent + ?Sized> Persistent for $name<T> {
            fn shape() -> Shape<Self> {
                Shape::opaque(stringify!($name), $what)
                    .element::<T>()
                    .shares()
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                inspector.shared::<T>(self, $name::strong_count(self));
            }

            fn restore(&mut self, restorer: &Restorer) {
                if let Some(inner) = $name::get_mut(self) {
                    restorer.visit(inner);
                }
            }
        }

        impl<T: Persistent + ?Sized> Persistent for $module::Weak<T> {
            fn shape() -> Shape<Self> {
                let shape = Shape::opaque("Weak", "a `Weak`, which is shared");
                shape.element::<T>().shares().can_change()
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                inspector.weak(self.strong_count());
            }
        }
    };
}

counted!(Rc, rc, "an `Rc`, which may be shared");
counted!(Arc, sync, "an `Arc`, which may be shared");

impl<T: Persistent + ?Sized> Persistent for &'static T {
    fn shape() -> Shape<Self> {
        Shape::opaque("&", "a `&'static` reference").element::<T>()
    }
}

impl<T> Persistent for Cow<'static, T>
where
    T: Persistent + ToOwned<Owned: Persistent> + ?Sized,
{
    fn shape() -> Shape<Self> {
        Shape::opaque("Cow", "a `Cow`, which may borrow from the executable")
            .element::<T>()
            .holds::<T::Owned>()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        inspector.visit::<T>(self);
    }

    fn restore(&mut self, restorer: &Restorer) {
        restorer.visit(self.to_mut());
    }
}
