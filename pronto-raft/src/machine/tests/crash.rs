//! Crashes and faults at every I/O step of appends, votes, truncations, checkpoints, purges and
//! snapshot installs. What comes back must be the node from before the action or from after it.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use pronto_files::storage::MemoryDisk;
use pronto_testkit::sim::{Device, Fault, SimDisk};

use super::*;
use crate::consensus::{Vote, count};
use crate::machine::transfer::Transfer;

/// What the node has promised to keep.
#[derive(Clone, Debug, Default, PartialEq)]
struct Promise {
    vote: Option<Vote>,
    /// Every entry from index 1 on, as its term and its line.
    log: Vec<(u64, String)>,
}

impl Promise {
    fn entries(&self, from: u64) -> Vec<Entry> {
        let all = self
            .log
            .iter()
            .zip(1..)
            .skip(from.saturating_sub(1) as usize);
        all.map(|((term, line), index)| entry(*term, index, [(index, 0, value::encode(line))]))
            .collect()
    }

    fn end(&self) -> u64 {
        self.log.len() as u64 + 1
    }

    fn grow(&mut self, term: u64, entries: u64, rng: &mut fastrand::Rng) {
        for _ in 0..entries {
            let (word, len) = (
                if rng.u8(..12) == 0 { "panic" } else { "line" },
                [0, 0, 300, 9000][rng.usize(..4)],
            );
            self.log
                .push((term, format!("{word} {term} {}", "x".repeat(len))));
        }
    }

    fn lines(&self, entries: u64) -> Vec<String> {
        let lines = self.log[..entries as usize - 1]
            .iter()
            .map(|(_, line)| line.clone());
        lines.filter(|line| !line.starts_with("panic")).collect()
    }
}

#[derive(Clone, Copy, Debug)]
enum Action {
    Append,
    Vote,
    Truncate,
    Checkpoint,
    Purge,
    Install,
    /// A snapshot of entries that the log has already, with more after them.
    InstallWithin,
    Protect,
}

use Action::*;

const SCRIPT: [Action; 17] = [
    Vote,
    Append,
    Append,
    Protect,
    Truncate,
    Append,
    Checkpoint,
    Append,
    Append,
    Truncate,
    Purge,
    Append,
    InstallWithin,
    Install,
    Append,
    Checkpoint,
    Append,
];

/// What a crash may leave: the old promise, the new one, or for an append any in between.
type Allowed = Arc<Mutex<(Promise, Promise)>>;

fn applied(machine: &Machine) -> u64 {
    machine.replica.read().summary.count()
}

fn apply_up_to(machine: &Machine, end: u64) -> Result<()> {
    let entries = machine.files.entries(applied(machine)..end, usize::MAX)?;
    entries
        .iter()
        .try_for_each(|entry| machine.apply(entry).map(drop))
}

/// Installs a snapshot of the first `end` entries, in the order in which openraft does it.
fn install(machine: &Machine, promise: &Promise, end: u64) -> Result<()> {
    let leader = open(MemoryDisk::default(), Some(&Diary::default()), 1)?;
    leader.files.append(promise.entries(1))?;
    apply_up_to(&leader, end)?;
    leader.checkpoint()?;
    machine
        .files
        .purge(leader.replica.read().summary.last_id())?;
    machine.install(Transfer::Kept(Arc::new(leader)))
}

fn act(
    machine: &Machine,
    action: Action,
    term: u64,
    allowed: &Allowed,
    rng: &mut fastrand::Rng,
) -> Result<()> {
    let (files, mut next) = (&machine.files, allowed.lock().1.clone());
    let (end, middle) = (
        next.end(),
        rng.u64(applied(machine)..=next.end())
            .midpoint(applied(machine) + 1)
            .min(next.end()),
    );
    match action {
        Append | Install => next.grow(term, rng.u64(2..6), rng),
        Vote => next.vote = Some(crate::consensus::Vote::new(term, 1)),
        Truncate => next.log.truncate(middle as usize - 1),
        _ => {}
    }
    allowed.lock().1 = next.clone();
    match action {
        Append => files
            .append(next.entries(end))
            .and_then(|_| Ok(files.log.prepare()?)),
        Vote => files.save_vote(next.vote.unwrap()),
        Truncate => files.truncate(middle),
        Checkpoint => apply_up_to(machine, middle).and_then(|()| machine.checkpoint()),
        Purge => files.purge(files.record(|record| record.summary.last_id())),
        Install => install(machine, &next, next.end()),
        InstallWithin => install(machine, &next, middle),
        Protect => Ok(files.log.protect()?),
    }?;
    assert_eq!(
        count(files.log_state::<crate::machine::raft::Types>().last_log_id),
        next.end(),
        "after {action:?}"
    );
    allowed.lock().0 = next;
    Ok(())
}

/// The fixed script, then as many actions again at random in a long run.
fn run(machine: &Machine, seed: u64, allowed: &Allowed) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(seed);
    let more = if seed == pronto_testkit::seed() {
        0
    } else {
        SCRIPT.len()
    };
    let random: Vec<_> = (0..more)
        .map(|_| SCRIPT[rng.usize(..SCRIPT.len())])
        .collect();
    for (action, term) in SCRIPT.into_iter().chain(random).zip(1..) {
        act(machine, action, term, allowed, &mut rng)?;
    }
    machine.close()
}

/// Opens what a crash left, checks it, and shows that it takes and keeps another entry.
fn check(disk: &SimDisk, (before, after): &(Promise, Promise), goes_on: bool) {
    let machine = open::<Diary>(disk.clone(), None, 1).unwrap();
    let (files, state) = (
        &machine.files,
        machine.files.log_state::<crate::machine::raft::Types>(),
    );
    let (first, end) = (count(state.last_purged_log_id), count(state.last_log_id));
    assert!([before.vote, after.vote].contains(&files.vote()));
    let is_allowed =
        end == before.end() || end == after.end() || (before.end()..after.end()).contains(&end);
    assert!(
        is_allowed,
        "{end} entries, not {} or {}",
        before.end(),
        after.end()
    );
    let mut kept = if before.end() > after.end() {
        before
    } else {
        after
    }
    .clone();
    kept.log.truncate(end as usize - 1);
    assert!(
        files.entries(0..u64::MAX, usize::MAX).unwrap() == kept.entries(first),
        "the entries differ"
    );
    assert!(
        read(&machine) == Some(kept.lines(first)),
        "the checkpoint differs"
    );
    if goes_on {
        kept.log.push((99, "last".to_owned()));
        files.append(kept.entries(end)).unwrap();
        let again = open::<Diary>(disk.power_cut(), None, 1).unwrap();
        apply_up_to(&again, u64::MAX).unwrap();
        assert!(
            read(&again) == Some(kept.lines(end + 1)),
            "the replay differs"
        );
    }
}

fn found(device: Device, seed: u64) -> (SimDisk, Machine, Allowed) {
    let disk = SimDisk::new(device, seed);
    let machine = open(disk.clone(), Some(&Diary::default()), 1).unwrap();
    (disk, machine, Allowed::default())
}

#[test]
fn a_crash_at_any_step_keeps_every_vote_and_entry_and_revives_none() {
    for (round, seed) in (0..pronto_testkit::rounds(1)).zip(pronto_testkit::seed()..) {
        println!("PRONTO_SEED={seed}");
        let (disk, machine, allowed) =
            found([Device::Block, Device::Pmem][round as usize % 2], seed);
        let (seen, first) = (allowed.clone(), disk.steps());
        // Reads change nothing, so only the first of a run of them is a new place to crash.
        let was_read = Mutex::new(false);
        disk.before_each_step(move |disk, step| {
            if !std::mem::replace(&mut *was_read.lock(), !step.action.changes_disk()) {
                let allowed = seen.lock().clone();
                check(&disk.power_cut(), &allowed, step.number % 16 == 0);
                if step.number % 4 == 1 {
                    check(&disk.process_kill(), &allowed, step.number % 16 == 1);
                }
            }
        });
        run(&machine, seed, &allowed).unwrap();
        disk.clear_hook();
        check(&disk.power_cut(), &allowed.lock(), true);
        assert!(disk.steps() > first + 500);
    }
}

#[test]
fn a_failed_step_stops_the_node_with_its_promises_kept() {
    let (seed, mut rng) = (pronto_testkit::seed(), pronto_testkit::rng());
    let (disk, machine, allowed) = found(Device::Block, seed);
    let first = disk.steps();
    run(&machine, seed, &allowed).unwrap();
    let (last, mut outcomes) = (disk.steps(), BTreeMap::<bool, u32>::new());
    for round in 0..pronto_testkit::rounds(1) * 24 {
        let (disk, machine, allowed) = found(Device::Block, seed + round);
        disk.fail_once(
            rng.u64(first..last),
            [Fault::Io, Fault::NoSpace][round as usize % 2],
        );
        *outcomes
            .entry(run(&machine, seed, &allowed).is_err())
            .or_default() += 1;
        disk.heal();
        check(&disk.process_kill(), &allowed.lock(), true);
        check(&disk.power_cut(), &allowed.lock(), false);
    }
    assert!(outcomes[&true] > 0);
}

#[test]
fn a_short_or_garbled_snapshot_is_refused_before_it_is_installed() {
    let leader = open(
        MemoryDisk::default(),
        Some(&Diary(vec!["x".repeat(5000)])),
        1,
    )
    .unwrap();
    let follower = open::<Diary>(MemoryDisk::default(), None, 1).unwrap();
    let harms: [fn(&mut Vec<Vec<u8>>); 3] = [
        |all| _ = all.pop(),
        |all| all[0][0] = 0xc1,
        |all| all[0].push(0),
    ];
    for harm in harms {
        let sent = leader.send(|heading, chunks| {
            let mut all = chunks.collect::<Result<_>>()?;
            harm(&mut all);
            follower.receive(heading, &mut all.into_iter().map(Ok), |_| {
                panic!("it was delivered")
            })
        });
        assert!(sent.is_err());
    }
    assert_eq!(read::<Vec<String>>(&follower), None);
    follower.install(Transfer::Kept(Arc::new(leader))).unwrap();
    assert_eq!(read(&follower), Some(vec!["x".repeat(5000)]));
}
