//! Opening an object as of an earlier call.

use pronto::prelude::*;

use crate::assert_error;
use crate::shared::{Bench, PNotes};

fn edits_at(bench: &Bench, call: u64) -> pronto::Result<u64> {
    Ok(bench
        .store
        .get_object_at::<PNotes>("notes", call)?
        .read()?
        .edits)
}

#[test]
fn every_call_since_the_last_checkpoint_can_be_reached() {
    let bench = Bench::new();
    bench.fill(0..5);
    assert_eq!(
        (0..=5)
            .map(|call| edits_at(&bench, call).unwrap())
            .collect::<Vec<_>>(),
        [0, 1, 2, 3, 4, 5]
    );
    assert_error!(edits_at(&bench, 6), NoSuchCall, "calls 0 to 5");

    let past: PNotes = bench.store.get_object_at("notes", 2).unwrap();
    bench.notes.checkpoint().unwrap();
    assert_error!(edits_at(&bench, 4), NoSuchCall, "keep_calls");
    assert_error!(past.add(9, "x"), ReadOnly);
    assert_eq!(
        (
            past.catch_up().unwrap(),
            past.all().unwrap().edits,
            past.stats().calls
        ),
        (0, 2, 2)
    );
}

#[test]
fn keep_calls_keeps_that_much_log_and_no_more_than_it_needs() {
    let options = Store::options().keep_calls(25);
    let mut bench = Bench::with(options.clone());
    for round in 0..6 {
        bench.fill(round * 10..(round + 1) * 10);
        bench.notes.checkpoint().unwrap();
    }
    bench.store.close().unwrap();
    bench.store = options.open(&bench.dir).unwrap();
    for call in 35..=60 {
        assert_eq!(edits_at(&bench, call).unwrap(), call);
    }
    assert_error!(edits_at(&bench, 29), NoSuchCall, "from 30 on");
}
