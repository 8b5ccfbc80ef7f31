//! Works out the [`Outcome`] of a call from its result.
//!
//! A result need not be a serde type. Method resolution finds out how much of it can be known: an
//! inherent method is chosen where its bounds hold, and a trait's fallback where they do not.

use std::mem::needs_drop;
use std::panic::{AssertUnwindSafe, catch_unwind};

use pronto_codec as codec;
use pronto_files::journal::{Outcome, Verdict};
use serde::Serialize;

use crate::operation::frame;

/// A result, with its outcome.
pub struct Returned<R> {
    /// What the log keeps.
    pub outcome: Outcome,
    /// What the caller gets.
    pub value: R,
}

/// A value that is about to lose its outermost layer.
pub struct Peel<'a, T>(pub &'a T);

/// What was under that layer.
pub struct Peeled<'a, T, E> {
    /// The layer.
    pub verdict: Verdict,
    /// The value, unless that is `Err` or `None`.
    pub value: Option<&'a T>,
    /// The error, if that is `Err`.
    pub error: Option<&'a E>,
}

impl<'a, T, E> Peel<'a, Result<T, E>> {
    /// Looks into a `Result`.
    #[inline]
    pub fn peel(self) -> Peeled<'a, T, E> {
        Peeled {
            verdict: self.0.as_ref().map_or(Verdict::Err, |_| Verdict::Ok),
            value: self.0.as_ref().ok(),
            error: self.0.as_ref().err(),
        }
    }
}

impl<'a, T> Peel<'a, Option<T>> {
    /// Looks into an `Option`.
    #[inline]
    pub fn peel(self) -> Peeled<'a, T, ()> {
        Peeled {
            verdict: self.0.as_ref().map_or(Verdict::None, |_| Verdict::Some),
            value: self.0.as_ref(),
            error: None,
        }
    }
}

/// The fallback of [`Peel`].
pub trait Unpeeled<'a, T> {
    /// Leaves the value as it is.
    fn peel(self) -> Peeled<'a, T, ()>;
}

impl<'a, T> Unpeeled<'a, T> for Peel<'a, T> {
    #[inline]
    fn peel(self) -> Peeled<'a, T, ()> {
        Peeled {
            verdict: Verdict::Value,
            value: Some(self.0),
            error: None,
        }
    }
}

impl<T, E> Peeled<'_, T, E> {
    /// Stands in for the digest of a `Result` or an `Option` that serde does not know.
    #[inline]
    pub fn digest(self) -> Option<u32> {
        (self.verdict != Verdict::Value).then_some(self.verdict as u32)
    }
}

/// A value that is hashed whole.
pub struct Whole<'a, T>(pub &'a T);

impl<T: Serialize> Whole<'_, T> {
    /// `None` if it has nothing to tell, or fails to serialise, which is no fault in a result.
    #[inline]
    pub fn digest(self) -> Option<u32> {
        let summary = || catch_unwind(AssertUnwindSafe(|| codec::summary(self.0).ok()));
        (size_of::<T>() > 0 && !(needs_drop::<T>() && frame::hides_result()))
            .then(summary)?
            .ok()?
    }
}

/// The fallback of [`Whole`].
pub trait Undigested: Sized {
    /// Knows nothing.
    #[inline]
    fn digest(self) -> Option<u32> {
        None
    }
}

impl<T> Undigested for Whole<'_, T> {}

/// The [`Outcome`] of a result of any type, given a reference to it.
#[doc(hidden)]
#[macro_export]
macro_rules! __outcome_of {
    ($result:expr) => {{
        #[allow(unused_imports)]
        use $crate::__private::{Peel, Undigested as _, Unpeeled as _, Whole};
        let result = $result;
        let peeled = Peel(result).peel();
        let of_value = peeled.value.and_then(|value| {
            Whole(value)
                .digest()
                .or_else(|| Peel(value).peel().digest())
        });
        $crate::__private::Outcome {
            verdict: peeled.verdict,
            digest: of_value.or_else(|| peeled.error.and_then(|error| Whole(error).digest())),
        }
    }};
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::__outcome_of as outcome_of;

    struct Opaque;

    #[test]
    fn as_much_is_known_of_a_result_as_its_type_allows() {
        let known = |outcome: Outcome| (outcome.verdict, outcome.digest.is_some());
        let all = [
            outcome_of!(&()),
            outcome_of!(&5),
            outcome_of!(&(5, Opaque)),
            outcome_of!(&Some((5, Opaque))),
            outcome_of!(&None::<Opaque>),
            outcome_of!(&Ok::<_, Opaque>(5)),
            outcome_of!(&Err::<Opaque, _>("no")),
            outcome_of!(&Err::<u8, _>(Opaque)),
        ];
        let expected = [
            (Verdict::Value, false),
            (Verdict::Value, true),
            (Verdict::Value, false),
            (Verdict::Some, false),
            (Verdict::None, false),
            (Verdict::Ok, true),
            (Verdict::Err, true),
            (Verdict::Err, false),
        ];
        assert_eq!(all.map(known), expected);
        let inner = |value: Option<Opaque>| outcome_of!(&Ok::<_, ()>(value));
        assert!(!inner(None).agrees_with(inner(Some(Opaque))));
    }

    #[test]
    fn a_result_that_fails_to_serialise_keeps_its_verdict() {
        let early = std::time::UNIX_EPOCH - std::time::Duration::from_secs(1);
        let outcome = outcome_of!(&Some(early));
        assert_eq!((outcome.verdict, outcome.digest), (Verdict::Some, None));
    }
}
