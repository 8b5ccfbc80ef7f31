//! Torn tails, damage and a full disk on real files. The copy of an idle store stands for a kill.

use std::fs::{self, OpenOptions};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use pronto::prelude::*;
use pronto::{Error, Snapshots};
use pronto_testkit::{Child, TempDir, child_role, contents, copy_dir, files_ending, say, temp_dir};

use crate::book::{PBook, Pen};
use crate::model::State;

/// Each call's argument is this many copies of its number, so it is easy to find in a file.
const TEXT: usize = 1000;

fn open(dir: impl AsRef<Path>) -> pronto::Result<(Store, PBook)> {
    let store = Store::options().snapshots(Snapshots::Manual).open(dir)?;
    Ok((store.clone(), store.get_or_create("book")?))
}

#[track_caller]
fn assert_holds(book: &PBook, calls: u8) {
    let lines = (1..=calls).map(|call| xxhash_rust::xxh3::xxh3_64(&[call; TEXT]));
    assert_eq!(
        Pen::Book(book.clone()).state().unwrap(),
        State::Book(lines.collect())
    );
}

/// Makes `calls` on the store in `dir`, syncs it, and returns what a kill would then leave.
fn killed_after(dir: &TempDir, calls: impl IntoIterator<Item = u8>) -> Result<TempDir> {
    let ((store, book), copy) = (open(dir)?, temp_dir());
    calls
        .into_iter()
        .try_for_each(|call| book.write(&[call; TEXT]))?;
    store.sync()?;
    copy_dir(dir, &copy);
    Ok(copy)
}

/// The segment that holds `call`, and where its entry ends.
fn find(dir: &TempDir, call: u8) -> (PathBuf, u64) {
    let look = |path: PathBuf| {
        let at = fs::read(&path)
            .ok()?
            .windows(TEXT)
            .rposition(|text| text == [call; TEXT])?;
        Some((path, (at + TEXT).next_multiple_of(8) as u64))
    };
    files_ending(dir, ".segment")
        .into_iter()
        .find_map(look)
        .expect("the call is logged")
}

fn overwrite(path: &Path, bytes: &[u8], at: u64) -> std::io::Result<()> {
    OpenOptions::new()
        .write(true)
        .open(path)?
        .write_all_at(bytes, at)
}

#[test]
fn a_log_that_ends_in_zeros_garbage_or_half_an_entry_is_trimmed_and_goes_on() -> Result<()> {
    let original = killed_after(&temp_dir(), 1..=3)?;
    let ((path, start), (_, end)) = (find(&original, 2), find(&original, 3));
    let entry = fs::read(path)?[start as usize..end as usize].to_vec();
    let mut rng = pronto_testkit::rng();
    let garbage: Vec<_> = (0..300).map(|_| rng.u8(1..)).collect();
    let whole = entry.iter().rposition(|&byte| byte != 0).unwrap() + 1;
    // The last is a whole entry out of its place, as a misdirected write leaves.
    for (tail, trimmed) in [
        (&[0; 500][..], 0),
        (&garbage, 300),
        (&entry[..500], 500),
        (&entry, whole),
    ] {
        let dir = temp_dir();
        copy_dir(&original, &dir);
        overwrite(&find(&dir, 3).0, tail, end)?;
        let ((store, book), again) = (open(&dir)?, temp_dir());
        let recovery = book.recovery();
        assert_eq!(
            (recovery.crashed, recovery.replayed, recovery.repaired),
            (true, 3, 0)
        );
        assert_eq!(recovery.trimmed_bytes, trimmed as u64);
        book.write(&[4; TEXT])?;
        store.sync()?;
        copy_dir(&dir, &again);
        let (_, book) = open(&again)?;
        assert_holds(&book, 4);
        assert_eq!(book.recovery().trimmed_bytes, 0);
    }
    Ok(())
}

#[test]
fn a_synced_segment_beyond_repair_is_named_with_its_calls_and_nothing_is_changed() -> Result<()> {
    type Harm = fn(&Path, u64) -> std::io::Result<()>;
    let harms: [(&str, Harm); _] = [
        ("is damaged", |path, at| {
            overwrite(path, &[0xee; 20_000], at)
        }),
        ("is damaged", |path, at| overwrite(path, &[0; 20_000], at)),
        ("is cut short", |path, at| {
            OpenOptions::new().write(true).open(path)?.set_len(at)
        }),
        ("is missing", |path, _| fs::remove_file(path)),
    ];
    // Calls 1 to 25 are in a sealed segment, and 26 to 50 in the last, which is still open.
    let original = killed_after(&killed_after(&temp_dir(), 1..=25)?, 26..=50)?;
    for (first, last) in [(1, 25), (26, 50)] {
        for (expected, harm) in harms {
            let dir = temp_dir();
            copy_dir(&original, &dir);
            let (segment, end) = find(&dir, first + 2);
            harm(&segment, end)?;
            let before = contents(&dir);
            let Err(Error::Damaged {
                path,
                problem,
                missing,
                ..
            }) = open(&dir)
            else {
                panic!("the segment of call {first} {expected}, and that went unreported");
            };
            let lost = if segment.exists() { first + 3 } else { first };
            assert_eq!((path, problem), (segment, expected));
            assert_eq!((missing.first, missing.last), (lost.into(), Some(last)));
            assert!(contents(&dir) == before, "a file was changed");
        }
    }
    Ok(())
}

/// Makes a file's growth past `bytes` an error, which unlike a small file system needs no privilege.
fn limit_files_to(bytes: libc::rlim_t) {
    let mut limit = libc::rlimit {
        rlim_cur: 0,
        rlim_max: 0,
    };
    // SAFETY: the pointers are to a live `rlimit`, and nothing else here handles this signal.
    unsafe {
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
        assert_eq!(libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit), 0);
        limit.rlim_cur = bytes.min(limit.rlim_max);
        assert_eq!(libc::setrlimit(libc::RLIMIT_FSIZE, &limit), 0);
    }
}

#[test]
fn a_log_that_cannot_grow_gives_an_error_and_no_signal_and_resumes() -> Result<()> {
    if child_role().is_none() {
        Child::spawn(&[&"cramped"]).succeed();
        return Ok(());
    }
    let dir = temp_dir();
    let (store, book) = open(&dir)?;
    limit_files_to(100 << 10);
    let refused = 200;
    (1..refused).try_for_each(|call| book.write(&[call; TEXT]))?;
    let error = book
        .write(&[0; 100 << 10])
        .expect_err("no segment can hold it");
    assert_eq!(error.io_kind(), Some(std::io::ErrorKind::FileTooLarge));
    assert_holds(&book, refused - 1);

    drop((store, book));
    let (store, book) = open(&dir)?;
    assert_holds(&book, refused - 1);
    assert!(book.write(&[0; 200 << 10]).is_err());
    limit_files_to(libc::RLIM_INFINITY);
    book.write(&[refused; TEXT])?;
    book.write(&[0; 200 << 10])?;
    store.close()?;
    assert_eq!(open(&dir)?.1.stats().calls, u64::from(refused) + 1);
    say("done");
    Ok(())
}
