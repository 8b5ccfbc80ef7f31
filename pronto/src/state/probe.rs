//! Finds out whether a type's `Deserialize` is serde's derived one, which a derive cannot see.
//!
//! The type is asked to read itself from a deserializer that holds nothing and notes the visitor that
//! it is given. Whatever is not recognised counts as written by hand, which is the safe answer.

use std::any::{TypeId, type_name};
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pronto_codec::Error;
use serde::de::{DeserializeOwned, Deserializer, Error as _, Visitor};

/// The first visitor that a type hands to a deserializer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// The one that serde derived for this very type.
    Derived,
    /// Serde's buffer for internally tagged and untagged types.
    Buffered,
    /// Any other, or none.
    Other,
}

/// Examines `T`. The inherent `reading` is chosen when `T` is known to be deserializable, and that
/// of [`Unprobed`] when it is not.
pub struct Probe<T: ?Sized>(PhantomData<fn(&T)>);

impl<T: ?Sized> Probe<T> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<T: DeserializeOwned> Probe<T> {
    /// How `T` starts to read itself.
    pub fn _reading(self) -> Option<Reading> {
        let mut first = None;
        // Code that unwraps the error has shown its visitor by then.
        _ = catch_unwind(AssertUnwindSafe(|| {
            drop(T::deserialize(Empty(&mut first)));
        }));
        let is_own = |value| value == typeid::of::<T>();
        Some(match first {
            Some(Seen { value, visitor }) if is_own(value) && is_derived(visitor) => {
                Reading::Derived
            }
            Some(Seen { visitor, .. }) if is_buffer(visitor) => Reading::Buffered,
            _ => Reading::Other,
        })
    }
}

/// The fallback of [`Probe`], and of the derive's stand-in for a generic type.
pub trait Unprobed: Sized {
    /// Cannot tell.
    fn _reading(self) -> Option<Reading> {
        None
    }
}

impl<T> Unprobed for T {}

/// The visitor of a `serde(remote)` twin has the same name, but no `Deserialize` in its path.
fn is_derived(visitor: &str) -> bool {
    visitor
        .split_once("::deserialize::__Visitor")
        .is_some_and(|(owner, _)| owner.contains("Deserialize"))
}

fn is_buffer(visitor: &str) -> bool {
    visitor.starts_with("serde") && visitor.contains("ContentVisitor")
}

struct Seen {
    value: TypeId,
    visitor: &'static str,
}

struct Empty<'a>(&'a mut Option<Seen>);

impl<'de> Deserializer<'de> for Empty<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Error> {
        *self.0 = Some(Seen {
            value: typeid::of::<V::Value>(),
            visitor: type_name::<V>(),
        });
        Err(Error::custom("Pronto is only looking at the type"))
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf option
        unit unit_struct newtype_struct seq tuple tuple_struct map struct enum identifier ignored_any
    }
}
