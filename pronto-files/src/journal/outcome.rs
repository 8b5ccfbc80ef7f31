//! What the log keeps of a call's result, so that a replay can be held against it.

/// The outermost layer of a result. The numbers are part of the format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[allow(missing_docs, reason = "they are std's variants")]
pub enum Verdict {
    /// Nothing is known, so any other result agrees with it.
    #[default]
    Unchecked = 0,
    /// Neither a `Result` nor an `Option`.
    Value = 1,
    Ok = 2,
    Err = 3,
    Some = 4,
    None = 5,
}

impl Verdict {
    /// The verdict of this number.
    #[inline]
    pub fn from_number(number: u64) -> Option<Self> {
        use Verdict::*;
        let all = [Unchecked, Value, Ok, Err, Some, None];
        all.get(usize::try_from(number).ok()?).copied()
    }
}

/// What is known of a result.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Outcome {
    /// Its outermost layer.
    pub verdict: Verdict,
    /// The [summary](pronto_codec::summary) of what is inside that, if there is anything to go by.
    pub digest: Option<u32>,
}

impl Outcome {
    /// The outcome of a call whose result is not known, or is allowed to vary.
    pub const UNCHECKED: Self = Self {
        verdict: Verdict::Unchecked,
        digest: None,
    };

    /// Whether both could be of one result.
    #[inline]
    pub fn agrees_with(self, other: Self) -> bool {
        let digests = self.digest.zip(other.digest);
        [self.verdict, other.verdict].contains(&Verdict::Unchecked)
            || self.verdict == other.verdict && digests.is_none_or(|(one, other)| one == other)
    }

    /// Whether one is a success and the other a failure.
    pub fn contradicts(self, other: Self) -> bool {
        let verdicts = [self.verdict, other.verdict];
        verdicts.contains(&Verdict::Ok) && verdicts.contains(&Verdict::Err)
    }
}
