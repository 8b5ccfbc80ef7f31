//! Fills a map and then takes it through steps. The same code drives every contender.
//!
//! Writes are numbered from 0 across the whole trial, and a write's number gives its value.

use std::hint::black_box;
use std::path::Path;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use pronto::Source;
use serde::{Deserialize, Serialize};

use super::bare;
use super::meter::Meter;
use crate::maps::{Durable, Engine, Map, Shape};
use crate::probe;
use crate::sample::{Metric, Phase, Sample};
use crate::workload::{self, Access, Key, Values};

/// How many calls pass between looks at whether a long phase may end.
const LOOK_EVERY: u64 = 1024;
/// Updates stop at this many times the records, even if no checkpoint has finished.
const MOST_OVERWRITES: u64 = 12;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Step {
    /// This many lookups of random records.
    Lookup(u64),
    /// This many calls, half of them updates.
    YcsbA(u64),
    /// This many calls, one in twenty an update.
    YcsbB(u64),
    /// This many updates of random records.
    Update(u64),
    /// As `Update`, with 99% of them in a twentieth of the records.
    SkewedUpdate(u64),
    /// As `Update`, and then more until an automatic checkpoint has finished.
    UpdatePastCheckpoint(u64),
    /// An image with no writer.
    Image,
    /// An image, while another thread updates random records as fast as it can.
    BusyImage,
    Checkpoint,
    Close,
    /// A moment of idleness.
    Rest,
    /// Idleness until the background work has ended.
    Settle,
}

impl Step {
    fn phase(self) -> Phase {
        match self {
            Self::Lookup(_) => Phase::Lookup,
            Self::YcsbA(_) => Phase::YcsbA,
            Self::YcsbB(_) => Phase::YcsbB,
            Self::Update(_) | Self::SkewedUpdate(_) | Self::UpdatePastCheckpoint(_) => {
                Phase::Update
            }
            Self::Image | Self::BusyImage => Phase::Image,
            Self::Checkpoint | Self::Close => Phase::Checkpoint,
            Self::Rest | Self::Settle => Phase::Rest,
        }
    }

    /// Which record the write of a number goes to, in a step of random updates.
    fn picker(self) -> Option<fn(u64, u64) -> u64> {
        match self {
            Self::Update(_) | Self::UpdatePastCheckpoint(_) | Self::BusyImage => {
                Some(workload::uniform)
            }
            Self::SkewedUpdate(_) => Some(workload::skewed),
            _ => None,
        }
    }

    /// The calls of a YCSB step.
    fn accesses(self, records: u64) -> Vec<Access> {
        match self {
            Self::YcsbA(calls) => workload::ycsb(records, calls, 0.5),
            Self::YcsbB(calls) => workload::ycsb(records, calls, 0.05),
            _ => Vec::new(),
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MapJob {
    pub engine: Engine,
    pub shape: Shape,
    /// The threads that share the inserts.
    pub threads: u64,
    /// Whether the clock is read after every call, for latencies.
    pub times_each: bool,
    pub steps: Vec<Step>,
}

impl MapJob {
    pub fn new(engine: Engine, shape: Shape) -> Self {
        Self {
            engine,
            shape,
            threads: 1,
            times_each: false,
            steps: Vec::new(),
        }
    }

    pub fn then(mut self, steps: &[Step]) -> Self {
        self.steps.extend(steps);
        self
    }

    pub fn timing_each(mut self) -> Self {
        self.times_each = true;
        self
    }

    pub(super) fn run(&self, meter: &mut Meter<'_>) -> Result<()> {
        let map = Box::leak(self.engine.open(meter.dir, self.shape)?);
        self.drive(map, meter)?;
        map.flush_if_weaker()
    }

    fn drive(&self, map: &mut dyn Map, meter: &mut Meter<'_>) -> Result<()> {
        let mut driver = Driver {
            job: self,
            object: map.object(),
            map,
            values: Values::new(self.shape.value_bytes),
            writes: self.shape.records,
        };
        driver.fill(meter)?;
        driver.note_upkeep(Phase::Main, meter);
        for &step in &self.steps {
            driver.take(step, meter)?;
            driver.note_upkeep(step.phase(), meter);
        }
        Ok(())
    }

    pub(super) fn check(&self, dir: &Path, sample: &Sample) -> Result<()> {
        self.compare(Box::leak(self.engine.open(dir, self.shape)?), sample)
    }

    fn compare(&self, map: &dyn Map, sample: &Sample) -> Result<()> {
        let (values, records) = (Values::new(self.shape.value_bytes), self.shape.records);
        for (record, write) in (0..).zip(self.last_writes(sample)?) {
            let found = map.get(Key::of(record).as_str())?;
            let found = found.with_context(|| format!("record {record} is missing"))?;
            let is_right = found == values.of(write).as_bytes();
            ensure!(is_right, "record {record} lacks its last value");
        }
        let unwritten = map.get(Key::of(records).as_str())?;
        ensure!(unwritten.is_none(), "a record was never written");
        Ok(())
    }

    /// The number of each record's last write.
    fn last_writes(&self, sample: &Sample) -> Result<Vec<u64>> {
        let records = self.shape.records;
        let (mut last, mut writes): (Vec<u64>, _) = ((0..records).collect(), records..);
        for &step in &self.steps {
            let updates = step.accesses(records).into_iter();
            let updates = updates.filter(|access| access.is_write);
            for (access, write) in updates.zip(&mut writes) {
                last[access.record as usize] = write;
            }
            if let Some(pick) = step.picker() {
                let calls = sample.get(step.phase(), Metric::Calls);
                for write in (&mut writes).take(calls.context("no count of updates")? as usize) {
                    last[pick(write, records) as usize] = write;
                }
            }
        }
        Ok(last)
    }
}

struct Driver<'a> {
    job: &'a MapJob,
    map: &'a mut dyn Map,
    object: Option<Box<dyn Durable>>,
    values: Values,
    writes: u64,
}

impl Driver<'_> {
    fn fill(&mut self, meter: &mut Meter<'_>) -> Result<()> {
        let (records, threads, values) = (self.job.shape.records, self.job.threads, &self.values);
        let insert =
            |map: &mut dyn Map, record| map.put(Key::of(record).as_str(), values.of(record));
        if threads == 1 {
            return meter.time_calls(Phase::Main, self.job.times_each, |record| {
                insert(self.map, record).map(|()| record + 1 < records)
            });
        }
        let shares: Option<Vec<_>> = (0..threads).map(|_| self.map.share()).collect();
        let shares = shares.context("this map is for one thread")?;
        meter.time(Phase::Main, || {
            thread::scope(|scope| {
                let start = |(first, mut map): (u64, Box<dyn Map + Send>)| {
                    let mut own = (first..records).step_by(threads as usize);
                    scope.spawn(move || own.try_for_each(|record| insert(&mut *map, record)))
                };
                let writers: Vec<_> = (0..).zip(shares).map(start).collect();
                let mut writers = writers.into_iter();
                writers.try_for_each(|writer| writer.join().expect("a writer panicked"))
            })?;
            Ok(records)
        })
    }

    fn take(&mut self, step: Step, meter: &mut Meter<'_>) -> Result<()> {
        let (phase, each, records) = (step.phase(), self.job.times_each, self.job.shape.records);
        let object = self.map.object().context("only Pronto takes snapshots");
        match step {
            Step::Lookup(calls) => meter.time_calls(phase, each, |call| {
                self.read(workload::uniform(call, records))?;
                Ok(call + 1 < calls)
            }),
            Step::YcsbA(calls) | Step::YcsbB(calls) => {
                let accesses = step.accesses(records);
                meter.time_calls(phase, each, |call| {
                    let Access { record, is_write } = accesses[call as usize];
                    match is_write {
                        true => self.write(record.into())?,
                        false => self.read(record.into())?,
                    }
                    Ok(call + 1 < calls)
                })
            }
            Step::Update(calls) | Step::SkewedUpdate(calls) => {
                self.update(step, meter, |made| made < calls)
            }
            Step::UpdatePastCheckpoint(calls) => {
                let object = object?;
                let before = object.stats().checkpoints;
                let waits = |made| made % LOOK_EVERY != 0 || object.stats().checkpoints == before;
                let most = (MOST_OVERWRITES * records).max(2 * calls);
                self.update(step, meter, |made| {
                    made < calls || (made < most && waits(made))
                })
            }
            Step::BusyImage => {
                let imaging = thread::spawn(move || object?.image());
                self.update(step, meter, |_| !imaging.is_finished())?;
                imaging.join().expect("an image panicked")
            }
            Step::Image => meter.time(phase, || object?.image().map(|()| 1)),
            Step::Checkpoint => meter.watch(phase, |meter| {
                meter.time(phase, || object?.checkpoint().map(|()| 1))
            }),
            Step::Close => meter.watch(phase, |meter| {
                let close = |store: &pronto::Store| store.close();
                meter.time(phase, || {
                    Ok(super::stores().iter().try_for_each(close).map(|()| 1)?)
                })
            }),
            Step::Rest => {
                thread::sleep(Duration::from_millis(150));
                meter.footprint(phase);
                Ok(())
            }
            Step::Settle => {
                let is_busy = || {
                    let before = probe::cpu_time();
                    thread::sleep(Duration::from_millis(700));
                    probe::cpu_time() - before > Duration::from_millis(5)
                };
                while is_busy() {}
                meter.footprint(phase);
                Ok(())
            }
        }
    }

    fn update(
        &mut self,
        step: Step,
        meter: &mut Meter<'_>,
        goes_on: impl Fn(u64) -> bool,
    ) -> Result<()> {
        let (phase, pick) = (step.phase(), step.picker().context("it makes no updates")?);
        meter.watch(phase, |meter| {
            meter.time_calls(phase, self.job.times_each, |call| {
                self.write(pick(self.writes, self.job.shape.records))?;
                Ok(goes_on(call + 1))
            })
        })
    }

    #[inline]
    fn write(&mut self, record: u64) -> Result<()> {
        let value = self.values.of(self.writes);
        self.writes += 1;
        self.map.put(Key::of(record).as_str(), value)
    }

    #[inline]
    fn read(&self, record: u64) -> Result<()> {
        let found = black_box(self.map.get(Key::of(record).as_str())?);
        ensure!(found.is_some(), "record {record} is missing");
        Ok(())
    }

    fn note_upkeep(&self, phase: Phase, meter: &mut Meter<'_>) {
        if let Some(object) = &self.object {
            meter.upkeep(phase, &object.stats());
        }
    }
}

/// Opens the store that `map` left, up to the answer to a first lookup.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Restart {
    pub map: MapJob,
    pub is_cold: bool,
}

impl Restart {
    pub(super) fn run(&self, meter: &mut Meter<'_>) -> Result<()> {
        let (dir, mut recovery) = (meter.dir, None);
        bare::set_cache(dir, self.is_cold)?;
        meter.time(Phase::Main, || {
            let map = Box::leak(self.map.engine.open(dir, self.map.shape)?);
            ensure!(map.get(Key::of(0).as_str())?.is_some(), "the map is empty");
            recovery = map.object().map(|object| object.recovery());
            Ok(1)
        })?;
        let recovery = recovery.context("only Pronto restarts")?;
        let expected = match self.map.steps.last() {
            Some(Step::Image) => (Source::Image, 0),
            Some(_) => (Source::Checkpoint, 0),
            None => (Source::Checkpoint, self.map.shape.records),
        };
        let is_as_named = (recovery.source, recovery.replayed) == expected;
        ensure!(is_as_named, "it recovered another way: {recovery:?}");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_check_passes_a_whole_map_and_finds_a_lost_stale_or_extra_record() -> Result<()> {
        let (dir, shape) = (tempfile::tempdir()?, Shape::bytes(50, 100));
        let steps = [Step::YcsbA(60), Step::Update(20), Step::YcsbB(60)];
        let job = MapJob::new(Engine::BTreeMap, shape).then(&steps);
        let complaint = |run: &MapJob| -> Result<Option<String>> {
            let (mut map, mut meter) =
                (run.engine.open(dir.path(), shape)?, Meter::new(dir.path()));
            run.drive(&mut *map, &mut meter)?;
            meter.record(Phase::Update, [(Metric::Calls, 20.0)]);
            Ok(job
                .compare(&*map, &meter.sample)
                .err()
                .map(|error| error.to_string()))
        };
        assert_eq!(complaint(&job)?, None);

        let mut cut_short = job.clone();
        cut_short.steps = vec![Step::YcsbA(60), Step::Update(19), Step::YcsbB(60)];
        assert!(complaint(&cut_short)?.is_some_and(|text| text.contains("last value")));

        let plain = MapJob::new(Engine::BTreeMap, shape);
        for (records, expected) in [(49, "missing"), (51, "never written")] {
            let mut map = plain.engine.open(dir.path(), shape)?;
            let other = MapJob::new(Engine::BTreeMap, Shape::bytes(records, 100));
            other.drive(&mut *map, &mut Meter::new(dir.path()))?;
            let error = plain.compare(&*map, &Sample::default()).unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
        Ok(())
    }
}
