//! The wrapper that admits any serde type to persistent state.

use std::any::type_name;
use std::marker::PhantomData;
use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};

use super::{Inspector, Persistent, Shape};

/// Holds a type from another crate that does not implement [`Persistent`].
///
/// It is stored exactly as `T` is, so adding or removing the wrapper on a field keeps the data.
/// Pronto cannot see inside it, so an object that holds one has no images, and `serde(skip)` fields
/// within `T` are left as replay made them. On a field of your own type, `#[persistent(foreign)]`
/// does the same without a wrapper.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(transparent)]
pub struct Foreign<T>(pub T);

impl<T: 'static> Persistent for Foreign<T> {
    fn shape() -> Shape<Self> {
        foreign_shape::<T, _>()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        inspector.changeable();
    }
}

/// Stands for a `#[persistent(foreign)]` field of type `T`.
pub struct Unseen<T: ?Sized>(PhantomData<fn(&T)>);

impl<T: ?Sized> Unseen<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<T: ?Sized + 'static> Persistent for Unseen<T> {
    fn shape() -> Shape<Self> {
        foreign_shape::<T, _>()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        inspector.changeable();
    }
}

/// Only its name can tell that `T` changes behind `&self`. No walk inspects it otherwise.
fn foreign_shape<T: ?Sized, S>() -> Shape<S> {
    const CHANGEABLE: [&str; 6] = [
        "Mutex<",
        "RwLock<",
        "Cell<",
        "::Atomic",
        "::DashMap<",
        "::DashSet<",
    ];
    let shape = Shape::opaque("Foreign", "a foreign type, which Pronto cannot see inside");
    match CHANGEABLE
        .iter()
        .any(|name| type_name::<T>().contains(name))
    {
        true => shape.can_change(),
        false => shape,
    }
}

impl<T> From<T> for Foreign<T> {
    fn from(value: T) -> Self {
        Self(value)
    }
}

impl<T> Deref for Foreign<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for Foreign<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}
