//! Finds out, for one kind of call on one thread, whether handing off is faster.
//!
//! A tuner rests on its verdict and now and then holds a trial: rounds of one inline stretch and
//! one handed-off stretch, until either way has won three. Taking the majority of short, adjacent
//! stretches keeps a stall or a drift in the workload from deciding. The clock is the caller's.

use super::thread::PATIENCE;

/// A time or a duration.
pub(super) type Nanos = u64;

/// Calls before the first trial, so that a short-lived worker starts no logger.
const FIRST_REST: u32 = 256;
/// A resting tuner looks at the clock on one call in this many.
const REST_STRIDE: u32 = 64;
/// A trial times one call in this many. A prime is less likely to beat with the workload.
const TRIAL_STRIDE: u32 = 5;
/// The ignored start of a stretch, in which the logger wakes up or falls asleep.
const WARM_UP: Nanos = PATIENCE.as_nanos() as Nanos * 5 / 4;
/// The least that a stretch measures, in time and in timed calls.
const STRETCH: (Nanos, u32) = (400_000, 4);
const WINS_NEEDED: u8 = 3;
/// A rest lasts this many times its trial: the least after a new verdict, then doubling.
const REST_FACTORS: (u16, u16) = (16, 256);
/// A logger occupies a CPU, so it has to save this share of the time to win.
const MARGIN: f32 = 0.03;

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
enum Phase {
    Resting { until: Nanos },
    Trying(Trial),
}

/// The state of the choice for one kind of call.
#[derive(Clone, Copy)]
pub(super) struct Tuner {
    /// Calls left that need no clock.
    skip: u32,
    hands_off: bool,
    verdict: bool,
    rest_factor: u16,
    phase: Phase,
}

impl Tuner {
    pub(super) const NEW: Self = Self {
        skip: FIRST_REST,
        hands_off: false,
        verdict: false,
        rest_factor: 0,
        phase: Phase::Resting { until: 0 },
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

    pub(super) fn advance(&mut self, now: Nanos) {
        match &mut self.phase {
            Phase::Resting { until } if now < *until => {}
            Phase::Resting { .. } => {
                let (began, stretch) = (now, Stretch::starting(now));
                self.phase = Phase::Trying(Trial {
                    began,
                    stretch,
                    ..Trial::default()
                });
            }
            Phase::Trying(trial) => {
                if let Some(verdict) = trial.advance(now) {
                    let length = now.saturating_sub(trial.began);
                    self.rest(verdict, now, length);
                }
            }
        }
        (self.skip, self.hands_off) = match self.phase {
            Phase::Resting { .. } => (REST_STRIDE, self.verdict),
            Phase::Trying(trial) => (TRIAL_STRIDE, trial.inline.is_some()),
        };
    }

    fn rest(&mut self, verdict: bool, now: Nanos, trial_length: Nanos) {
        let (least, most) = REST_FACTORS;
        let doubled = if verdict == self.verdict {
            self.rest_factor * 2
        } else {
            0
        };
        (self.verdict, self.rest_factor) = (verdict, doubled.clamp(least, most));
        let rest = trial_length.saturating_mul(self.rest_factor.into());
        // A trial that a long pause drew out must not fix its verdict for hours.
        let until = now + rest.min(60_000_000_000);
        self.phase = Phase::Resting { until };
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
mod tests {
    use super::*;

    /// A call's latency and the time that follows it.
    type Call = (Nanos, Nanos);

    /// A tuner on a made-up clock, with jitter and rare long stalls.
    struct Bench {
        tuner: Tuner,
        now: Nanos,
        rng: fastrand::Rng,
    }

    impl Bench {
        fn new() -> Self {
            let rng = fastrand::Rng::with_seed(7);
            Self {
                tuner: Tuner::NEW,
                now: 0,
                rng,
            }
        }

        /// The share of `calls` that were handed off.
        fn run(&mut self, calls: u32, inline: Call, handed_off: Call) -> f64 {
            let mut hand_offs = 0;
            for _ in 0..calls {
                let is_due = self.tuner.is_due();
                if is_due {
                    self.tuner.advance(self.now);
                }
                hand_offs += u32::from(self.tuner.hands_off());
                let (cost, after) = if self.tuner.hands_off() {
                    handed_off
                } else {
                    inline
                };
                let stall = if self.rng.u32(..20_000) == 0 {
                    3_000_000
                } else {
                    0
                };
                let latency = cost + self.rng.u64(..=cost / 10) + stall;
                if is_due {
                    self.tuner.record(latency);
                }
                self.now += latency + after;
            }
            f64::from(hand_offs) / f64::from(calls)
        }
    }

    #[test]
    fn nearly_all_calls_go_the_faster_way_at_any_length_of_operation() {
        for fast in [300, 2_000, 100_000] {
            let (fast, slow) = ((fast, 0), (fast * 115 / 100, 0));
            assert!(Bench::new().run(400_000, slow, fast) > 0.93, "{fast:?}");
            assert!(Bench::new().run(400_000, fast, slow) < 0.04, "{fast:?}");
        }
    }

    #[test]
    fn a_gain_inside_the_call_that_is_lost_after_it_does_not_count() {
        assert!(Bench::new().run(200_000, (1_000, 100), (800, 600)) < 0.04);
    }

    #[test]
    fn a_logger_gets_no_credit_for_the_callers_shorter_pauses() {
        assert!(Bench::new().run(200_000, (1_000, 900_000), (5_000, 500_000)) < 0.04);
    }

    #[test]
    fn the_verdict_follows_a_workload_that_changes() {
        let (fast, slow) = ((5_000, 0), (8_000, 0));
        let mut bench = Bench::new();
        assert!(bench.run(400_000, slow, fast) > 0.95);
        bench.run(400_000, fast, slow);
        assert!(bench.run(100_000, fast, slow) < 0.04);
    }
}
