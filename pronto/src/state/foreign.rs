//! The wrapper that admits any serde type to persistent state.

use std::ops::{Deref, DerefMut};

use serde::{Deserialize, Serialize};

use super::{Persistent, Shape};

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
        Shape::opaque("Foreign", "a foreign type, which Pronto cannot see inside")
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
