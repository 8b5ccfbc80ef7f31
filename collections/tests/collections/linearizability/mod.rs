//! Threads call a concurrent object while snapshots run, the process is killed and started again,
//! and the whole history must be linearizable.
//!
//! A child tells each call before it starts and after it returns, so the order of its lines is an
//! order in time that claims no more than is true.

mod subjects;

use std::collections::{BTreeSet, HashMap};

use porcupine_rs::{Model, Operation, check_operations};
use pronto::{Result, Store};
use pronto_collections::PHashMap;
use pronto_testkit::{Child, child_role, rng, rounds, say, temp_dir};

use self::subjects::{PLocked, POwnLocks, Registers};

const KEYS: usize = 3;
const THREADS: u64 = 3;
/// The value of a key that is absent.
const EMPTY: u64 = 0;

/// Each of these gives the value that the key had.
#[derive(Clone, Copy, Debug)]
enum Action {
    Get,
    Swap(u64),
    /// Sets the value if the key is empty.
    Fill(u64),
}

#[derive(Clone, Copy, Debug)]
struct Call {
    key: usize,
    action: Action,
    /// `None` if the kill came first, so that the call may be whole or absent.
    answer: Option<u64>,
}

impl Call {
    /// The call that `seed` stands for, in parent and child alike.
    fn new(seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let action = match rng.u8(..8) {
            0..3 => Action::Get,
            3 => Action::Fill(seed),
            4 => Action::Swap(EMPTY),
            _ => Action::Swap(seed),
        };
        Self {
            key: rng.usize(..KEYS),
            action,
            answer: None,
        }
    }

    fn make(self, object: &impl Registers) -> Result<u64> {
        match self.action {
            Action::Get => object.value(self.key),
            Action::Swap(new) => object.exchange(self.key, new),
            Action::Fill(new) => object.fill(self.key, new),
        }
    }
}

/// One key. Its state is the set of values that it may have.
#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = BTreeSet<u64>;
    type Op = Call;
    type Metadata = ();

    fn partition_operations(history: &[Operation<Self>]) -> Vec<Vec<Operation<Self>>> {
        let of_key = |key| {
            history
                .iter()
                .filter(|it| it.op.key == key)
                .cloned()
                .collect()
        };
        (0..KEYS).map(of_key).collect()
    }

    fn init() -> Self::State {
        [EMPTY].into()
    }

    fn step(values: &Self::State, call: &Call) -> (bool, Self::State) {
        let after = |old| match (call.action, old) {
            (Action::Swap(new), _) | (Action::Fill(new), EMPTY) => new,
            _ => old,
        };
        match call.answer {
            Some(old) => (values.contains(&old), [after(old)].into()),
            None => (
                true,
                values.iter().flat_map(|&old| [old, after(old)]).collect(),
            ),
        }
    }
}

#[derive(Default)]
struct History {
    operations: Vec<Operation<Register>>,
    /// When each unanswered call began, by its seed.
    running: HashMap<u64, i64>,
    now: i64,
}

impl History {
    /// A line is a call's seed, and then its answer if it has returned.
    fn hear(&mut self, line: &str) {
        self.now += 1;
        let mut numbers = line.split(' ').map(|word| word.parse().expect(line));
        match (numbers.next().expect(line), numbers.next()) {
            (seed, None) => _ = self.running.insert(seed, self.now),
            (seed, answer) => self.end(seed, answer),
        }
    }

    fn end(&mut self, seed: u64, answer: Option<u64>) {
        self.operations.push(Operation {
            client_id: None,
            call_time: self.running.remove(&seed).expect("the call began"),
            return_time: self.now,
            op: Call {
                answer,
                ..Call::new(seed)
            },
            metadata: None,
        });
    }

    fn kill(&mut self) {
        self.now += 1;
        for seed in Vec::from_iter(self.running.keys().copied()) {
            self.end(seed, None);
        }
    }
}

fn run_child<H: Registers>(dir: &str, seed: u64) -> Result<()> {
    std::panic::set_hook(Box::new(|panic| say(panic)));
    let object: H = Store::open(dir)?.get_or_create("registers")?;
    for thread in 0..THREADS {
        let (object, mut seeds) = (object.clone(), fastrand::Rng::with_seed(seed ^ thread));
        std::thread::spawn(move || {
            loop {
                let seed = seeds.u64(1..);
                say(seed);
                let answer = Call::new(seed).make(&object).unwrap();
                say(format_args!("{seed} {answer}"));
            }
        });
    }
    loop {
        object.snapshot()?;
        say("snapshot");
        object.verify()?;
        if fastrand::bool() {
            object.checkpoint()?;
        }
    }
}

fn check<H: Registers>() {
    if let Some(role) = child_role() {
        return say(run_child::<H>(&role[0], role[1].parse().unwrap()).unwrap_err());
    }
    let (dir, mut rng, mut history) = (temp_dir(), rng(), History::default());
    for _ in 0..rounds(8) {
        let mut child = Child::spawn(&[&dir.path().display(), &rng.u64(..)]);
        let (mut snapshots, mut calls) = (rng.u8(..3), rng.usize(1..600));
        let mut lines = Vec::new();
        while calls > 0 {
            let line = child
                .hear()
                .unwrap_or_else(|| panic!("the child ended: {:?}", lines.last()));
            snapshots = snapshots.saturating_sub((line == "snapshot").into());
            calls -= usize::from(snapshots == 0);
            lines.push(line);
        }
        lines.extend(child.kill());
        lines
            .iter()
            .filter(|line| *line != "snapshot")
            .for_each(|line| history.hear(line));
        history.kill();
    }
    assert!(check_operations(&history.operations));

    let answered = history
        .operations
        .iter_mut()
        .find_map(|it| it.op.answer.as_mut());
    *answered.expect("calls were answered") ^= 1;
    assert!(
        !check_operations(&history.operations),
        "a wrong answer is noticed"
    );
}

#[test]
fn a_hash_map_is_linearizable_across_kills() {
    check::<PHashMap<usize, u64>>();
}

#[test]
fn a_type_with_locks_is_linearizable_across_kills() {
    check::<PLocked>();
}

#[test]
fn a_type_with_its_own_locks_and_op_commit_is_linearizable_across_kills() {
    check::<POwnLocks>();
}
