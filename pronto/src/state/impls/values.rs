//! Types that own no memory themselves: numbers, times, addresses, tuples and small wrappers.

use std::cmp::Reverse;
use std::convert::Infallible;
use std::hash::{BuildHasherDefault, RandomState};
use std::marker::PhantomData;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV4, SocketAddrV6};
use std::num::*;
use std::ops::{Bound, Range, RangeFrom, RangeInclusive, RangeTo};
use std::sync::atomic::*;
use std::time::{Duration, SystemTime};

use crate::state::shape::TUPLE;
use crate::state::{Inspector, Persistent, Restorer, Shape};

plain!(
    bool,
    char,
    str,
    f32,
    f64,
    Infallible,
    Duration,
    SystemTime,
    RandomState
);
plain!(
    u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize
);
plain!(
    NonZeroU8,
    NonZeroU16,
    NonZeroU32,
    NonZeroU64,
    NonZeroU128,
    NonZeroUsize
);
plain!(
    NonZeroI8,
    NonZeroI16,
    NonZeroI32,
    NonZeroI64,
    NonZeroI128,
    NonZeroIsize
);
plain!(
    IpAddr,
    Ipv4Addr,
    Ipv6Addr,
    SocketAddr,
    SocketAddrV4,
    SocketAddrV6
);
plain!(() => TUPLE);

macro_rules! atomic {
    ($($name:ident)*) => {$(
        impl Persistent for $name {
            fn shape() -> Shape<Self> {
                // SAFETY: the type holds no pointer.
                unsafe { Shape::new(stringify!($name)) }.can_change()
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                inspector.changeable();
            }
        }
    )*};
}

atomic!(AtomicBool AtomicU8 AtomicU16 AtomicU32 AtomicU64 AtomicUsize);
atomic!(AtomicI8 AtomicI16 AtomicI32 AtomicI64 AtomicIsize);

impl<T: ?Sized + 'static> Persistent for PhantomData<T> {
    fn shape() -> Shape<Self> {
        // SAFETY: it has no bytes.
        unsafe { Shape::new("PhantomData") }
    }
}

impl<H: 'static> Persistent for BuildHasherDefault<H> {
    fn shape() -> Shape<Self> {
        // SAFETY: it has no bytes.
        unsafe { Shape::new("BuildHasherDefault") }
    }
}

/// Implements `Persistent` for a type that is nothing but its parts. The patterns are exhaustive
/// and bind every part.
macro_rules! composite {
    ($name:expr, <$($param:ident),+> $ty:ty { $($pattern:pat => [$($part:ident),*]),+ }) => {
        impl<$($param: Persistent),+> Persistent for $ty {
            fn shape() -> Shape<Self> {
                // SAFETY: it holds only its elements, and `restore` visits each.
                unsafe { Shape::new($name) }$(.element::<$param>())+
            }

            fn inspect(&self, inspector: &mut Inspector<'_>) {
                match self {
                    $($pattern => { $(inspector.visit($part);)* })+
                }
            }

            fn restore(&mut self, restorer: &Restorer) {
                match self {
                    $($pattern => { $(restorer.visit($part);)* })+
                }
            }
        }
    };
}

composite!("Option", <T> Option<T> { Some(value) => [value], None => [] });
composite!("Result", <T, E> Result<T, E> { Ok(value) => [value], Err(error) => [error] });
composite!("Reverse", <T> Reverse<T> { Reverse(value) => [value] });
composite!("Wrapping", <T> Wrapping<T> { Wrapping(value) => [value] });
composite!("Saturating", <T> Saturating<T> { Saturating(value) => [value] });
composite!("Range", <T> Range<T> { Range { start, end } => [start, end] });
composite!("RangeFrom", <T> RangeFrom<T> { RangeFrom { start } => [start] });
composite!("RangeTo", <T> RangeTo<T> { RangeTo { end } => [end] });
composite!("Bound", <T> Bound<T> {
    Bound::Included(value) | Bound::Excluded(value) => [value],
    Bound::Unbounded => []
});

macro_rules! tuples {
    () => {};
    ($first:ident $first_part:ident $($param:ident $part:ident)*) => {
        composite!(TUPLE, <$first $(, $param)*> ($first, $($param,)*) {
            ($first_part, $($part,)*) => [$first_part $(, $part)*]
        });
        tuples!($($param $part)*);
    };
}

// As many as serde supports.
tuples!(A a B b C c D d E e F f G g H h I i J j K k L l M m N n O o P p);

impl<T: Persistent> Persistent for RangeInclusive<T> {
    fn shape() -> Shape<Self> {
        // SAFETY: it holds only its two ends and a flag, and `restore` visits both ends.
        unsafe { Shape::new("RangeInclusive") }.element::<T>()
    }

    fn inspect(&self, inspector: &mut Inspector<'_>) {
        inspector.visit(self.start());
        inspector.visit(self.end());
    }

    fn restore(&mut self, restorer: &Restorer) {
        /// The ends can be reached only by value, and a panic while they are out would drop them twice.
        struct AbortOnUnwind;
        impl Drop for AbortOnUnwind {
            fn drop(&mut self) {
                std::process::abort();
            }
        }

        let guard = AbortOnUnwind;
        // SAFETY: `self` is written again below, and the guard lets nothing see it in between.
        let (mut start, mut end) = unsafe { std::ptr::read(self) }.into_inner();
        restorer.visit(&mut start);
        restorer.visit(&mut end);
        // SAFETY: `self` is valid for a write, and its old value was moved out above.
        unsafe { std::ptr::write(self, start..=end) };
        std::mem::forget(guard);
    }
}
