//! Applying entries: repeats, panics, and calls that commute.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use pronto::Lock;
use pronto_files::storage::MemoryDisk;
use pronto_testkit::sim::{Device, SimDisk};

use super::*;
use crate::error::{Failure, Outcome};

fn commit(machine: &Machine, entry: Entry) -> Vec<Outcome> {
    machine.files.append(vec![entry.clone()]).unwrap();
    machine.apply(&entry).unwrap()
}

#[test]
fn a_repeated_call_gets_its_first_outcome_after_a_restart_or_a_snapshot() {
    let disk = SimDisk::new(Device::Block, 1);
    let machine = open(disk.clone(), Some(&Diary::default()), 1).unwrap();
    let calls = || {
        ["one", "panic", "two"]
            .into_iter()
            .zip(1..)
            .map(|(line, serial)| (serial, 0, value::encode(&line)))
    };
    let outcomes = commit(&machine, entry(1, 1, calls().chain(calls())));
    assert_eq!([&outcomes[0], &outcomes[2]], [&Ok(vec![1]), &Ok(vec![2])]);
    assert!(matches!(outcomes[1], Err(Failure::Panicked(_))));
    assert_eq!(outcomes[..3], outcomes[3..]);

    let replayed = open::<Diary>(disk.power_cut(), None, 1).unwrap();
    assert_eq!(
        replayed
            .apply(&replayed.files.entries(1..2, 1).unwrap()[0])
            .unwrap(),
        outcomes
    );
    assert!(machine.wants_checkpoint(u64::MAX));
    machine.checkpoint().unwrap();
    assert!(!machine.wants_checkpoint(u64::MAX));
    let restarted = open::<Diary>(disk.power_cut(), None, 1).unwrap();
    let copied = open::<Diary>(MemoryDisk::default(), None, 1).unwrap();
    copied
        .install(crate::machine::transfer::Transfer::Kept(Arc::new(machine)))
        .unwrap();
    for machine in [replayed, restarted, copied] {
        assert_eq!(commit(&machine, entry(2, 2, calls())), outcomes[..3]);
        assert_eq!(
            read(&machine),
            Some(vec!["one".to_owned(), "two".to_owned()])
        );
    }
}

#[test]
fn arguments_that_do_not_decode_change_nothing() {
    let machine = open(MemoryDisk::default(), Some(&Diary::default()), 1).unwrap();
    let outcomes = commit(
        &machine,
        entry(1, 1, [(1, 0, vec![7]), (2, 0, vec![]), (3, 9, vec![0xa0])]),
    );
    assert!(
        outcomes
            .iter()
            .all(|it| matches!(it, Err(Failure::Arguments(_)))),
        "{outcomes:?}"
    );
    assert_eq!(read(&machine), Some(Vec::<String>::new()));
}

static RUNNING: AtomicU32 = AtomicU32::new(0);
static MOST_AT_ONCE: AtomicU32 = AtomicU32::new(0);

/// No two of its operations commute on one cell.
#[derive(Default, Serialize, Deserialize, Persistent)]
struct Cells([Lock<u64>; 12]);

#[persistent]
impl Cells {
    #[op(keys(from, to))]
    fn a_mix(&self, from: u8, to: u64) -> u64 {
        let value = *self.0[usize::from(from)].read();
        self.stir(to as usize, value)
    }

    #[op(keys(..cells))]
    fn b_stir_each(&self, cells: &[usize]) {
        cells
            .iter()
            .for_each(|&cell| _ = self.stir(cell, pronto::random()));
    }

    #[op]
    fn c_undeclared(&self, cell: usize) -> u64 {
        self.stir(cell, 1)
    }

    fn d_rotate(&mut self) {
        self.0.rotate_left(1);
    }

    #[op(keys(cell))]
    fn e_panic(&self, cell: usize) {
        panic!("{}", self.stir(cell, 2));
    }

    fn values(&self) -> Vec<u64> {
        self.0.iter().map(|cell| *cell.read()).collect()
    }

    #[op(skip, allow_nondeterminism)]
    fn stir(&self, cell: usize, value: u64) -> u64 {
        MOST_AT_ONCE.fetch_max(RUNNING.fetch_add(1, SeqCst) + 1, SeqCst);
        std::thread::sleep(Duration::from_micros(100));
        RUNNING.fetch_sub(1, SeqCst);
        let mut cell = self.0[cell].write();
        *cell = cell.wrapping_mul(31).wrapping_add(value).wrapping_add(1);
        *cell
    }
}

#[test]
fn calls_with_disjoint_keys_run_together_and_end_as_in_log_order() {
    let mut rng = pronto_testkit::rng();
    let [serial, parallel] = [1, 4]
        .map(|threads| open(MemoryDisk::default(), Some(&Cells::default()), threads).unwrap());
    for index in 1..=12 {
        let calls = (0..60).map(|place| {
            let [a, b] = [(); 2].map(|()| rng.u8(..12));
            let (operation, args) = match rng.u8(..20) {
                _ if (index, place) == (3, 30) => (4, vec![a]),
                0 => (3, vec![]),
                1 => (2, vec![a]),
                2..8 => (1, vec![0x92, a, b]),
                _ => (0, vec![a, b]),
            };
            (index * 60 + place, operation, args)
        });
        let entry = entry(1, index, calls);
        let outcomes = commit(&serial, entry.clone());
        assert_eq!(
            outcomes.iter().filter(|it| it.is_err()).count(),
            usize::from(index == 3)
        );
        assert_eq!(commit(&parallel, entry), outcomes);
        assert_eq!(read::<Vec<u64>>(&parallel), read(&serial));
    }
    assert!(MOST_AT_ONCE.load(SeqCst) > 1);
}

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Guarded(std::sync::Mutex<u8>);

#[persistent]
impl Guarded {
    fn add(&mut self) -> u8 {
        let count = self.0.get_mut().unwrap();
        *count += 1;
        *count
    }

    fn explode(&self) -> u8 {
        let count = self.0.lock().unwrap();
        panic!("at {count}");
    }
}

#[test]
fn a_read_that_poisons_a_lock_fails_no_call_and_no_checkpoint() {
    let machine = open(MemoryDisk::default(), Some(&Guarded::default()), 1).unwrap();
    let explode = || {
        let replica = machine.replica.read();
        machine
            .read(replica.state.as_deref().unwrap(), 0, &[])
            .unwrap_err();
    };
    explode();
    assert_eq!(
        commit(&machine, entry(1, 1, [(1, 0, vec![])])),
        [Ok(vec![1])]
    );
    explode();
    machine.checkpoint().unwrap();
}
