//! Turns the types around an iteration into a warning, when they show that hash order may leak.
//!
//! Generated code calls `iterate` on an [`Order`], where it never runs. Method resolution stops at
//! the first of three types that has it: `Order` if the items go where their order is lost,
//! [`HashOrder`] if they come from a hash container, and [`AnyOrder`] otherwise.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, hash_map, hash_set};
use std::iter::{FlatMap, Flatten};
use std::marker::PhantomData;
use std::ops::Deref;

/// A hash container, or an iterator in the order of one.
pub trait Hashed {}

/// What comes out the same in whatever order it is collected or added up. Floats do not.
pub trait Orderless {}

macro_rules! mark {
    ($marker:ident: $(<$($param:ident),*> $ty:ty),* $(,)?) => {
        $(impl<$($param),*> $marker for $ty {})*
    };
}

mark! {
    Hashed:
    <K, V, S> HashMap<K, V, S>,
    <K, V> hash_map::Iter<'_, K, V>,
    <K, V> hash_map::IterMut<'_, K, V>,
    <K, V> hash_map::IntoIter<K, V>,
    <K, V> hash_map::Keys<'_, K, V>,
    <K, V> hash_map::IntoKeys<K, V>,
    <K, V> hash_map::Values<'_, K, V>,
    <K, V> hash_map::ValuesMut<'_, K, V>,
    <K, V> hash_map::IntoValues<K, V>,
    <K, V> hash_map::Drain<'_, K, V>,
    <K, V, F> hash_map::ExtractIf<'_, K, V, F>,
    <T, S> HashSet<T, S>,
    <T> hash_set::Iter<'_, T>,
    <T> hash_set::IntoIter<T>,
    <T> hash_set::Drain<'_, T>,
    <T, F> hash_set::ExtractIf<'_, T, F>,
    <T, S> hash_set::Difference<'_, T, S>,
    <T, S> hash_set::Intersection<'_, T, S>,
    <T, S> hash_set::SymmetricDifference<'_, T, S>,
    <T, S> hash_set::Union<'_, T, S>,
}

impl<I, U: IntoIterator + Hashed, F> Hashed for FlatMap<I, U, F> {}
impl<I: Iterator<Item: IntoIterator + Hashed>> Hashed for Flatten<I> {}

mark! {
    Orderless:
    <K, V, S> HashMap<K, V, S>,
    <T, S> HashSet<T, S>,
    <K, V> BTreeMap<K, V>,
    <T> BTreeSet<T>,
    <> u8, <> u16, <> u32, <> u64, <> u128, <> usize,
    <> i8, <> i16, <> i32, <> i64, <> i128, <> isize,
    <> std::time::Duration,
}

macro_rules! look_through {
    ($($pointer:ty),*) => {$(
        impl<T: Hashed> Hashed for $pointer {}
        impl<T: Orderless> Orderless for $pointer {}
    )*};
}

look_through!(
    &T,
    &mut T,
    Box<T>,
    crate::LockWriteGuard<'_, T>,
    std::sync::MutexGuard<'_, T>,
    std::sync::RwLockWriteGuard<'_, T>
);

/// The type of an expression.
pub struct TypeOf<T: ?Sized>(PhantomData<T>);

impl<T: ?Sized> TypeOf<T> {
    /// The type of `value`.
    pub fn value(_value: &T) -> Self {
        Self(PhantomData)
    }
}

/// Items on their way from a `Source` to a `Sink`.
pub struct Order<Source: ?Sized, Sink: ?Sized>(HashOrder<Source>, PhantomData<Sink>);

/// Items from a `Source`, whose order may matter.
pub struct HashOrder<Source: ?Sized>(PhantomData<Source>);

/// Items in an order that replay repeats, as far as is known.
pub struct AnyOrder;

impl<Source: ?Sized, Sink: ?Sized> Order<Source, Sink> {
    /// Joins the two ends.
    pub fn between(_: TypeOf<Source>, _: TypeOf<Sink>) -> Self {
        Self(HashOrder(PhantomData), PhantomData)
    }
}

impl<Source: ?Sized, Sink: Orderless + ?Sized> Order<Source, Sink> {
    /// Gives no warning.
    pub fn iterate(&self) {}
}

impl<Source: Hashed + ?Sized> HashOrder<Source> {
    /// Gives the warning.
    #[deprecated = "an operation iterates a `HashMap` or `HashSet` here, and its replay will see \
        another order: use a `BTreeMap` or `BTreeSet`, or sort the items. If the order cannot affect \
        the state or the result, put `#[allow(deprecated)]` on the statement or the method"]
    pub fn iterate(&self) {}
}

impl AnyOrder {
    /// Gives no warning.
    pub fn iterate(&self) {}
}

impl<Source: ?Sized, Sink: ?Sized> Deref for Order<Source, Sink> {
    type Target = HashOrder<Source>;

    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<Source: ?Sized> Deref for HashOrder<Source> {
    type Target = AnyOrder;

    fn deref(&self) -> &AnyOrder {
        &AnyOrder
    }
}
