//! `Persistent` for the types of std and of optional crates.
//!
//! The names given here are stored in files as generic arguments, so they never change.

#![allow(unsafe_code)]

/// Implements `Persistent` for types that hold no pointer.
macro_rules! plain {
    ($($name:ident),* $(,)?) => {
        plain!($($name => stringify!($name)),*);
    };
    ($($ty:ty => $name:expr),* $(,)?) => {$(
        impl $crate::state::Persistent for $ty {
            fn shape() -> $crate::state::Shape<Self> {
                // SAFETY: the type holds no pointer.
                unsafe { $crate::state::Shape::new($name) }
            }
        }
    )*};
}

mod crates;
mod keyed;
mod sequences;
mod shared;
mod values;
