//! Finds out, for one kind of call on one thread, whether handing off is faster.
//!
//! A tuner rests on its verdict and now and then holds a trial: rounds of one inline stretch and
//! one handed-off stretch, until either way has won three. Taking the majority of short, adjacent
//! stretches keeps a stall or a drift in the workload from deciding.
//!
//! But short stretches cannot see that a logger takes time slices from a busy machine. So the rests
//! are measured too, and handing off ends early if its rest goes slower than the last inline one.
//! The clock is the caller's.

use super::thread::PATIENCE;

/// A time or a duration.
pub(super) type Nanos = u64;

/// The first rest, and how long a rest must last to be judged: several time slices.
const LONG_RUN: Nanos = 20_000_000;
/// A trial that a long pause drew out must not fix its verdict for hours.
const LONGEST_REST: Nanos = 60_000_000_000;
/// A resting tuner looks at the clock on one call in this many.
const REST_STRIDE: u32 = 64;
/// A trial times one call in this many. A prime is less likely to beat with the workload.
const TRIAL_STRIDE: u32 = 5;
/// The ignored start of a stretch, in which the logger wakes up or falls asleep.
const WARM_UP: Nanos = PATIENCE.as_nanos() as Nanos * 5 / 4;
/// The least that a stretch measures, in time and in timed calls.
const STRETCH: (Nanos, u32) = (400_000, 4);
const WINS_NEEDED: u8 = 3;
/// A rest lasts this many times its trial: the least at first, doubling while the verdict holds.
const REST_FACTORS: (u16, u16) = (16, 256);
/// A logger occupies a CPU, so it has to save this share of the time to win.
const MARGIN: f32 = 0.03;
/// How much slower than the last inline rest a handed-off one may be put down to noise.
const NOISE: f32 = 0.05;

/// The most that a hand-off of `len` bytes could save, even if each page faults.
fn greatest_saving(len: usize) -> f32 {
    500.0 + len as f32
}

/// What calls cost over one stretch.
#[derive(Clone, Copy)]
struct Cost {
    /// From one timed call to the next. It includes what a logger costs outside the call, such as
    /// cache lines that must be won back.
    period: f32,
    /// From plan to commit. Unlike the period, it is not blurred by the caller's pauses.
    latency: f32,
}

impl Cost {
    fn beats(self, inline: Self) -> bool {
        self.period < inline.period * (1.0 - MARGIN) && self.latency < inline.latency
    }
}

#[derive(Clone, Copy, Default)]
struct Stretch {
    since: Nanos,
    is_warm: bool,
    samples: u32,
    busy: Nanos,
}

impl Stretch {
    fn starting(since: Nanos) -> Self {
        Self {
            since,
            ..Self::default()
        }
    }

    /// The cost, once enough has been measured.
    fn advance(&mut self, now: Nanos) -> Option<Cost> {
        let elapsed = now.saturating_sub(self.since);
        if !self.is_warm && elapsed >= WARM_UP {
            *self = Self {
                is_warm: true,
                ..Self::starting(now)
            };
        }
        (self.is_warm && elapsed >= STRETCH.0 && self.samples >= STRETCH.1).then(|| Cost {
            period: elapsed as f32 / self.samples as f32,
            latency: self.busy as f32 / self.samples as f32,
        })
    }
}

#[derive(Clone, Copy, Default)]
struct Trial {
    began: Nanos,
    stretch: Stretch,
    /// The first half of this round, once it is over and the hand-offs have begun.
    inline: Option<Cost>,
    wins: u8,
    losses: u8,
}

impl Trial {
    /// Whether handing off has won, once that is decided.
    fn advance(&mut self, now: Nanos) -> Option<bool> {
        let cost = self.stretch.advance(now)?;
        self.stretch = Stretch::starting(now);
        match self.inline.take() {
            None => self.inline = Some(cost),
            Some(inline) if cost.beats(inline) => self.wins += 1,
            Some(_) => self.losses += 1,
        }
        (self.wins.max(self.losses) == WINS_NEEDED).then_some(self.wins > self.losses)
    }
}

#[derive(Clone, Copy)]
struct Rest {
    hands_off: bool,
    since: Nanos,
    length: Nanos,
    strides: u32,
}

impl Rest {
    fn begin(hands_off: bool, since: Nanos, length: Nanos) -> Phase {
        Phase::Resting(Self {
            hands_off,
            since,
            length,
            strides: 0,
        })
    }
}

#[derive(Clone, Copy)]
enum Phase {
    New,
    Resting(Rest),
    Trying(Trial),
}

/// The state of the choice for one kind of call.
#[derive(Clone, Copy)]
pub(super) struct Tuner {
    /// Calls left that need no clock.
    skip: u32,
    hands_off: bool,
    phase: Phase,
    /// The time from call to call, over the last inline rest.
    inline_pace: f32,
    trial_length: Nanos,
    /// For the next inline rest and the next handed-off one.
    rest_factors: [u16; 2],
}

impl Tuner {
    pub(super) const NEW: Self = Self {
        skip: REST_STRIDE,
        hands_off: false,
        phase: Phase::New,
        inline_pace: 0.0,
        trial_length: 0,
        rest_factors: [REST_FACTORS.0; 2],
    };

    /// Counts a call. If this returns true, [`Self::advance`] must follow.
    #[inline]
    pub(super) fn is_due(&mut self) -> bool {
        self.skip = self.skip.saturating_sub(1);
        self.skip == 0
    }

    #[inline]
    pub(super) fn hands_off(&self) -> bool {
        self.hands_off
    }

    /// Whether a trial is on, so that a call that was due is to be timed.
    pub(super) fn is_trying(&self) -> bool {
        matches!(self.phase, Phase::Trying(_))
    }

    /// Moves on, at a call with an entry of `len` bytes.
    pub(super) fn advance(&mut self, now: Nanos, len: usize) {
        self.phase = match self.phase {
            Phase::New => Rest::begin(false, now, LONG_RUN),
            Phase::Resting(rest) => self.after_stride(rest, now, len),
            Phase::Trying(mut trial) => match trial.advance(now) {
                None => Phase::Trying(trial),
                Some(verdict) => {
                    self.trial_length = now.saturating_sub(trial.began);
                    self.rest_on(verdict, now)
                }
            },
        };
        (self.skip, self.hands_off) = match self.phase {
            Phase::Trying(trial) => (TRIAL_STRIDE, trial.inline.is_some()),
            Phase::Resting(Rest {
                hands_off: true, ..
            }) => (REST_STRIDE, true),
            _ => (REST_STRIDE, false),
        };
    }

    fn after_stride(&mut self, mut rest: Rest, now: Nanos, len: usize) -> Phase {
        rest.strides += 1;
        let elapsed = now.saturating_sub(rest.since);
        let pace = elapsed as f32 / rest.strides as f32 / REST_STRIDE as f32;
        if rest.hands_off && elapsed >= LONG_RUN && pace > self.inline_pace * (1.0 + NOISE) {
            return self.rest_on(false, now);
        }
        if elapsed < rest.length {
            return Phase::Resting(rest);
        }
        // Only a rest that ran its course speaks against the other way.
        self.rest_factors[usize::from(!rest.hands_off)] = REST_FACTORS.0;
        if !rest.hands_off {
            self.inline_pace = pace;
            if greatest_saving(len) < pace * MARGIN {
                return Rest::begin(false, now, LONG_RUN);
            }
        }
        let (began, stretch) = (now, Stretch::starting(now));
        Phase::Trying(Trial {
            began,
            stretch,
            ..Trial::default()
        })
    }

    fn rest_on(&mut self, hands_off: bool, now: Nanos) -> Phase {
        let factor = &mut self.rest_factors[usize::from(hands_off)];
        let length = self.trial_length.saturating_mul((*factor).into());
        *factor = (*factor * 2).min(REST_FACTORS.1);
        Rest::begin(hands_off, now, length.min(LONGEST_REST))
    }

    /// Adds the latency of a timed call.
    pub(super) fn record(&mut self, latency: Nanos) {
        if let Phase::Trying(Trial { stretch, .. }) = &mut self.phase {
            stretch.samples += 1;
            stretch.busy += latency;
        }
    }
}

#[cfg(test)]
mod tests;
