//! One type with each kind of value and of call: closed, crashed, and with parity.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::time::{Duration, SystemTime};

use pronto::prelude::*;
use pronto::{Lock, Source, Step, StepId, Task};
use pronto_testkit::{files_ending, flip_byte};
use serde::{Deserialize, Serialize};

use super::{copy, leave_open, options};
use crate::Outcome;

/// Not ASCII, and longer than the part of it that goes into a folder's name.
const NAME: &str = "Ledger of the café / première partie";
/// Two of these outgrow the first segment.
const PAGE: usize = 20_000;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Persistent)]
enum Value {
    Nothing,
    Text(String),
    Bytes(Vec<u8>),
    Numbers(i8, u64, i128, u128, f32, f64),
    Nested(Option<Option<()>>, Vec<Value>),
    Record {
        flag: bool,
        letter: char,
        wait: Duration,
        table: HashMap<u16, String>,
    },
}

fn values() -> Vec<Value> {
    vec![
        Value::Nothing,
        Value::Text("naïve\0".into()),
        Value::Bytes(vec![0, 127, 255]),
        Value::Numbers(-128, u64::MAX, i128::MIN, u128::MAX, 0.1, -2.5e300),
        Value::Nested(Some(None), vec![Value::Nested(Some(Some(())), vec![])]),
        Value::Nested(None, vec![]),
        Value::Record {
            flag: true,
            letter: '√',
            wait: Duration::new(3, 7),
            table: [(300, "x".into())].into(),
        },
    ]
}

type Stamp = (SystemTime, u64, u64);

#[derive(Default, Serialize, Deserialize, Persistent)]
struct Ledger {
    values: Vec<Value>,
    pages: BTreeMap<String, usize>,
    visits: Lock<u32>,
    /// What `now()` and `random()` gave, and what the caller saw them give.
    drawn: Vec<Stamp>,
    witnessed: Vec<Stamp>,
    task: Task<u32>,
    finished: Vec<u32>,
    restarts: u8,
}

// All but `visit` have fingerprints, which later builds must compute alike.
#[persistent]
impl Ledger {
    fn keep(&mut self, value: Value) {
        self.values.push(value);
    }

    fn measure(&mut self, title: &str, page: &[u8]) {
        let ink = page.iter().map(|&byte| usize::from(byte)).sum();
        self.pages.insert(title.to_owned(), ink);
    }

    #[op(name = "count", revision = 3)]
    fn visit(&self, times: u32) {
        *self.visits.write() += times;
    }

    fn draw(&mut self) -> Stamp {
        let stamp = (pronto::now(), pronto::random(), pronto::random());
        self.drawn.push(stamp);
        stamp
    }

    fn witness(&mut self, stamp: Stamp) {
        self.witnessed.push(stamp);
    }

    fn plan(&mut self, steps: Vec<u32>) {
        self.task.extend(steps);
    }

    fn finish(&mut self, step: StepId) {
        self.finished.extend(self.task.finish(step));
    }

    #[op(on_restart)]
    fn restart(&mut self) {
        self.restarts += 1;
    }
}

/// The calls that [`fill`] makes after its checkpoint.
const TAIL: u64 = 16;

fn fill(store: &Store) -> Outcome {
    let ledger: PLedger = store.get_or_create(NAME)?;
    let common = |steps| {
        values().into_iter().try_for_each(|it| ledger.keep(it))?;
        ledger.witness(ledger.draw()?)?;
        ledger.visit(2)?;
        ledger.plan(steps)
    };
    common(vec![1, 2, 3])?;
    ledger.checkpoint()?;

    common(vec![4])?;
    ledger.measure("first", &[1; PAGE])?;
    ledger.measure("second", &[2; PAGE])?;
    ledger.batch(|ledger| {
        ledger.witness(ledger.draw()?)?;
        ledger.visit(1)
    })?;
    let interrupted = ledger.run_task(
        1,
        |it| &it.task,
        |step: Step<'_, u32>| match *step {
            ..=2 => ledger.finish(step.id()),
            _ => Err(pronto::Error::aborted("the task stays in progress")),
        },
    );
    assert!(interrupted.is_err());
    Ok(())
}

pub fn write(set: &Path) -> Outcome {
    let clean = options().open(set.join("clean"))?;
    fill(&clean)?;
    clean.close()?;
    for (name, percent) in [("crashed", 0), ("parity", 10)] {
        let store = options().parity_percent(percent).open(set.join(name))?;
        fill(&store)?;
        leave_open(store)?;
    }
    Ok(())
}

/// Checks every value, and returns how many files were repaired.
fn open(dir: &Path, crashed: bool) -> pronto::Result<u64> {
    let store = Store::open(dir)?;
    assert_eq!(store.objects()?, [NAME]);
    let ledger: PLedger = store.get_object(NAME)?;
    let recovery = ledger.recovery();
    assert_eq!(
        (recovery.source, recovery.crashed),
        (Source::Checkpoint, crashed)
    );
    assert_eq!(recovery.replayed, if crashed { TAIL } else { 0 });
    {
        let state = ledger.read()?;
        assert_eq!(state.values, [values(), values()].concat());
        let pages = [("first".into(), PAGE), ("second".into(), 2 * PAGE)];
        assert_eq!(state.pages, pages.into());
        assert_eq!((*state.visits.read(), state.restarts), (5, crashed.into()));
        assert_eq!((&state.drawn, state.drawn.len()), (&state.witnessed, 3));
        assert_eq!(
            (&state.finished[..], state.task.remaining()),
            (&[1, 2][..], 2)
        );
    }
    ledger.run_task(1, |it| &it.task, |step| ledger.finish(step.id()))?;
    assert_eq!(ledger.read()?.finished, [1, 2, 3, 4]);
    ledger.verify()?;
    Ok(recovery.repaired)
}

pub fn check(set: &Path) -> Outcome {
    for (name, crashed) in [("clean", false), ("crashed", true), ("parity", true)] {
        assert_eq!(open(copy(set, name).path(), crashed)?, 0);
    }
    for suffix in [".checkpoint", ".segment"] {
        let (mended, lost) = (copy(set, "parity"), copy(set, "crashed"));
        for dir in [&mended, &lost] {
            let holds_text = |file: &std::path::PathBuf| {
                let bytes = std::fs::read(file).ok()?;
                let at = bytes.windows(6).position(|it| it == "naïve".as_bytes())?;
                Some((file.clone(), at as u64))
            };
            let (file, at) = files_ending(dir, suffix)
                .iter()
                .rev()
                .find_map(holds_text)
                .unwrap();
            flip_byte(&file, at);
        }
        assert_eq!(open(mended.path(), true)?, 1);
        assert!(matches!(
            open(lost.path(), true),
            Err(pronto::Error::Damaged { .. })
        ));
    }
    Ok(())
}
