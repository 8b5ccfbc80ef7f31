//! Types that share memory, borrow it, or change behind `&self`. All of them turn images off, but
//! the walks still pass through them where they can.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::rc::{self, Rc};
use std::sync::{self, Arc, Mutex, PoisonError, RwLock};

use crate::state::{Inspector, Persistent, Restorer, Shape};

/// Implements `Persistent` given how to reach the `T` inside, as options: shared, then exclusive.
macro_rules! wrapper {
    ($name:literal, $ty:ty, $what:literal, |$this:ident| $shared:expr, $exclusive:expr $(, $job:ident)?) => {
        impl<T: Persistent + ?Sized> Persistent for $ty {
            fn shape() -> Shape<Self> {
                Shape::opaque($name, $what).element::<T>()$(.$job())?
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                let $this = self;
                if let Some(inner) = $shared {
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
    "Rc",
    Rc<T>,
    "an `Rc`, which may be shared",
    |rc| Some(Rc::clone(rc)),
    Rc::get_mut(rc)
);
wrapper!(
    "Arc",
    Arc<T>,
    "an `Arc`, which may be shared",
    |arc| Some(Arc::clone(arc)),
    Arc::get_mut(arc)
);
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

/// Implements `Persistent` for a pointer to a `T` that is owned elsewhere.
macro_rules! borrowed {
    ($name:literal, $ty:ty, $what:literal) => {
        impl<T: Persistent + ?Sized> Persistent for $ty {
            fn shape() -> Shape<Self> {
                Shape::opaque($name, $what).element::<T>()
            }
        }
    };
}

borrowed!("Weak", rc::Weak<T>, "a `Weak`, which is shared");
borrowed!("Weak", sync::Weak<T>, "a `Weak`, which is shared");
borrowed!("&", &'static T, "a `&'static` reference");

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
