//! UUIDs, the generator for `rand`, and the clock that a test sets.

use std::collections::BTreeSet;
use std::sync::Barrier;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use pronto::__testing::{Frame, Mode};
use pronto::prelude::*;
use pronto::{Lock, with_clock};
use pronto_files::journal::entry::Facts;
use rand::prelude::*;
use serde::{Deserialize, Serialize};
use uuid::{Uuid, Variant};

use crate::support::replayed;

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Draws {
    ids: Vec<Uuid>,
    cards: Vec<u8>,
    times: Lock<Vec<SystemTime>>,
}

#[persistent]
impl Draws {
    fn identify(&mut self, sorted: bool) {
        let make = [pronto::uuid_v4, pronto::uuid_v7][usize::from(sorted)];
        self.ids.extend((0..100).map(|_| make()));
    }

    fn shuffle(&mut self) -> Vec<u8> {
        self.cards = (0..52).collect();
        self.cards.shuffle(&mut pronto::rng());
        self.cards.clone()
    }

    #[op]
    fn stamp(&self) -> SystemTime {
        self.times.write().push(pronto::now());
        pronto::now()
    }
}

fn second(number: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(number)
}

#[test]
fn random_ids_differ_and_replay() {
    replayed(|draws: &PDraws| {
        with_clock(second(1), || {
            draws.identify(false).and(draws.identify(false))
        })?;
        let mut ids = draws.read()?.ids.clone();
        ids.extend([pronto::uuid_v4(), pronto::uuid_v4()]);
        assert_eq!(ids.iter().collect::<BTreeSet<_>>().len(), 202);
        for id in ids {
            assert_eq!(
                (id.get_version_num(), id.get_variant()),
                (4, Variant::RFC4122)
            );
        }
        Ok(())
    });
}

#[test]
fn ordered_ids_rise_within_a_call_and_a_millisecond() {
    replayed(|draws: &PDraws| {
        for micros in [0, 1, 2, 999, 1000] {
            let time = second(1_700_000_000) + Duration::from_micros(micros);
            with_clock(time, || draws.identify(true))?;
        }
        let ids = &draws.read()?.ids;
        assert!(ids.is_sorted_by(|a, b| a < b));
        let time = |id: &Uuid| id.get_timestamp().unwrap().to_unix();
        assert_eq!(time(&ids[399]), (1_700_000_000, 0));
        assert_eq!(time(&ids[400]), (1_700_000_000, 1_000_000));
        assert!(ids.iter().all(|id| id.get_version_num() == 7));
        Ok(())
    });
}

#[test]
fn shuffles_differ_and_replay() {
    replayed(|draws: &PDraws| {
        assert_ne!(draws.shuffle()?, draws.shuffle()?);
        Ok(())
    });
}

/// Logs on disk are replayed through these formulas.
#[test]
fn what_a_seed_gives_never_changes() {
    let facts = Facts {
        time: 1_700_000_000_000_500_000,
        seed: 7,
    };
    let _frame = Frame::enter(Mode::Replaying, Some(facts));
    let ids = [pronto::uuid_v4(), pronto::uuid_v7()].map(|id| id.to_string());
    assert_eq!(
        ids,
        [
            "5b13f50a-ca65-41b6-9f18-8f95e3cb0708",
            "018bcfe5-6800-7800-907e-ab2e492cfa8a"
        ]
    );
    let (mut rng, mut bytes) = (pronto::rng(), [0; 9]);
    assert_eq!(rng.next_u64(), facts.random(2));
    assert_eq!(rng.next_u32(), facts.random(3) as u32);
    rng.fill_bytes(&mut bytes);
    assert_eq!(bytes[..8], facts.random(4).to_le_bytes());
    assert_eq!(bytes[8], facts.random(5) as u8);
}

#[test]
fn each_thread_has_its_own_clock_and_replay_sees_it() {
    replayed(|draws: &PDraws| {
        let all_set = Barrier::new(3);
        std::thread::scope(|scope| {
            for time in [second(5), second(6) + Duration::from_nanos(1)] {
                let stamp = || {
                    all_set.wait();
                    let stamped = draws.stamp().unwrap();
                    all_set.wait();
                    stamped
                };
                scope.spawn(move || assert_eq!(with_clock(time, stamp), time));
            }
            all_set.wait();
            let stamped = draws.stamp();
            all_set.wait();
            assert!(stamped.unwrap() > second(1_000_000));
        });
        with_clock(second(9), || draws.verify())
    });
}

#[test]
fn the_clock_goes_back_to_what_it_was_even_after_a_panic() {
    with_clock(second(1), || {
        let inner = || with_clock(second(2), || std::panic::panic_any(pronto::now()));
        let seen = std::panic::catch_unwind(inner).unwrap_err();
        assert_eq!(seen.downcast_ref(), Some(&second(2)));
        assert_eq!(pronto::now(), second(1));
    });
    assert!(pronto::now() > second(1_000_000));
}

#[test]
#[should_panic = "from 1970 to 2262"]
fn a_time_that_cannot_be_logged_is_refused() {
    with_clock(second(10_000_000_000), || ());
}
