//! The tuner on made-up workloads.

use super::*;

/// A call's latency and the time that follows it.
type Call = (Nanos, Nanos);

/// A tuner on a made-up clock, with jitter and rare long stalls.
struct Bench {
    tuner: Tuner,
    now: Nanos,
    rng: fastrand::Rng,
    /// Whether the worker loses a time slice after each 3 ms of handing off.
    is_busy: bool,
}

impl Bench {
    fn new() -> Self {
        let rng = fastrand::Rng::with_seed(7);
        Self {
            tuner: Tuner::NEW,
            now: 0,
            rng,
            is_busy: false,
        }
    }

    /// The share of `calls` that were handed off.
    fn run(&mut self, calls: u32, inline: Call, handed_off: Call) -> f64 {
        let (mut hand_offs, mut slice) = (0, 0);
        for _ in 0..calls {
            let is_due = self.tuner.is_due();
            if is_due {
                self.tuner.advance(self.now, 1 << 16);
            }
            hand_offs += u32::from(self.tuner.hands_off());
            let (cost, after) = if self.tuner.hands_off() {
                handed_off
            } else {
                inline
            };
            let stall = if self.rng.u32(..100_000) == 0 {
                3_000_000
            } else {
                0
            };
            let latency = cost + self.rng.u64(..=cost / 10) + stall;
            if is_due {
                self.tuner.record(latency);
            }
            self.now += latency + after;
            slice += if self.is_busy && self.tuner.hands_off() {
                cost
            } else {
                0
            };
            if slice > 3_000_000 {
                self.now += std::mem::take(&mut slice);
            }
        }
        f64::from(hand_offs) / f64::from(calls)
    }
}

#[test]
fn nearly_all_calls_go_the_faster_way_at_any_length_of_operation() {
    for (fast, calls) in [(300, 2_000_000), (2_000, 400_000), (100_000, 100_000)] {
        let (fast, slow) = ((fast, 0), (fast * 115 / 100, 0));
        assert!(Bench::new().run(calls, slow, fast) > 0.9, "{fast:?}");
        assert!(Bench::new().run(calls, fast, slow) < 0.04, "{fast:?}");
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
fn a_logger_that_wins_sprints_but_costs_time_slices_is_given_up() {
    let mut bench = Bench {
        is_busy: true,
        ..Bench::new()
    };
    assert!(bench.run(1_000_000, (5_000, 0), (4_000, 0)) < 0.04);
}

#[test]
fn the_verdict_follows_a_workload_that_changes() {
    let (fast, slow) = ((5_000, 0), (8_000, 0));
    let mut bench = Bench::new();
    assert!(bench.run(400_000, slow, fast) > 0.95);
    bench.run(400_000, fast, slow);
    assert!(bench.run(100_000, fast, slow) < 0.04);
}

#[test]
fn calls_too_far_apart_to_gain_get_no_trial() {
    assert_eq!(Bench::new().run(10_000, (9_000, 5_000_000), (1, 0)), 0.0);
}
