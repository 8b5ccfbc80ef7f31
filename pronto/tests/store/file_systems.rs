//! File systems that lack something. A seccomp filter makes the kernel give their answers.
#![cfg(all(
    target_os = "linux",
    target_pointer_width = "64",
    target_endian = "little"
))]

use std::io::ErrorKind;

use libc::{EINVAL, EIO, ENODEV, ENOLCK, ENOSYS, ENOTSUP};
use pronto::prelude::*;
use pronto_files::storage::{Access, Disk, LOCK_FILE, OsDisk};
use pronto_files::tools::Files;
use pronto_testkit::{contents, temp_dir};

use crate::assert_error;
use crate::shared::{Bench, PNotes};

/// A system call that does nothing but return `errno`, which may be 0.
#[derive(Clone, Copy)]
struct Answer {
    call: libc::c_long,
    errno: i32,
    /// Only if the argument at this index has this value.
    only: Option<(u32, i32)>,
}

const fn answer(call: libc::c_long, errno: i32) -> Answer {
    let only = None;
    Answer { call, errno, only }
}

/// The file system is then not known to be a local one.
const UNKNOWN_KIND: Answer = answer(libc::SYS_fstatfs, ENOSYS);
const NO_FLOCK: Answer = answer(libc::SYS_flock, ENOLCK);
const NO_BYTE_LOCKS: Answer = Answer {
    only: Some((1, libc::F_OFD_SETLK)),
    ..answer(libc::SYS_fcntl, ENOLCK)
};

/// Runs `work` on a thread that gets `answers`, as do the threads that it starts.
fn given<R: Send>(answers: &[Answer], work: impl FnOnce() -> R + Send) -> R {
    let step = |code: u32, k, jf| libc::sock_filter {
        code: code as u16,
        jt: 0,
        jf,
        k,
    };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0);
    let skip_unless = |value, steps| step(libc::BPF_JMP | libc::BPF_JEQ, value, steps);
    let mut steps = Vec::new();
    for &Answer { call, errno, only } in answers {
        let (offset, value) =
            only.map_or((0, call as i32), |(index, value)| (16 + 8 * index, value));
        steps.extend([load(0), skip_unless(call as u32, 3)]);
        steps.extend([load(offset), skip_unless(value as u32, 1)]);
        steps.push(step(
            libc::BPF_RET,
            libc::SECCOMP_RET_ERRNO | errno as u32,
            0,
        ));
    }
    steps.push(step(libc::BPF_RET, libc::SECCOMP_RET_ALLOW, 0));
    let filtered = move || {
        let program = libc::sock_fprog {
            len: steps.len() as u16,
            filter: steps.as_mut_ptr(),
        };
        let mode = libc::c_ulong::from(libc::SECCOMP_MODE_FILTER);
        // SAFETY: both calls affect this thread alone, and the kernel copies the program.
        unsafe {
            assert_eq!(
                libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1_u64, 0_u64, 0_u64, 0_u64),
                0
            );
            assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, mode, &program), 0);
        }
        work()
    };
    std::thread::scope(|scope| scope.spawn(filtered).join().unwrap())
}

fn a_store_works() {
    let bench = Bench::new();
    bench.fill(0..3);
    bench.notes.checkpoint().unwrap();
    assert_error!(Store::open(&bench.dir), Locked);
    bench.store.close().unwrap();
    let store = Store::open(&bench.dir).unwrap();
    let notes: PNotes = store.get_object("notes").unwrap();
    assert_eq!(notes.all().unwrap().edits, 3);
}

#[test]
fn two_hosts_that_do_not_see_each_others_flock_have_one_writer() {
    let (another_host, dir) = ([UNKNOWN_KIND, answer(libc::SYS_flock, 0)], temp_dir());
    let first = given(&another_host, || Store::open(&dir)).unwrap();
    // Closing some other descriptor of the file must not end the lock.
    assert!(contents(&dir).contains_key(&dir.path().join(LOCK_FILE)));
    assert_error!(given(&another_host, || Store::open(&dir)), Locked);
    // The server itself, to which the file system is local.
    assert_error!(Store::open(&dir), Locked);
    first.close().unwrap();
    let _on_the_server = Store::open(&dir).unwrap();
    assert_error!(given(&another_host, || Store::open(&dir)), Locked);
}

#[test]
fn a_lock_file_stands_in_for_flock_but_not_in_a_folder_that_is_no_store() {
    given(&[UNKNOWN_KIND, NO_FLOCK], || {
        a_store_works();
        let dir = temp_dir();
        std::fs::write(dir.path().join("taxes.txt"), "mine").unwrap();
        assert_error!(Store::open(&dir), NotAStore);
        assert_eq!(contents(&dir).len(), 1);
    });
}

#[test]
fn with_no_lock_to_trust_opening_says_so_and_a_backup_is_still_made() {
    let (bench, dir) = (Bench::new(), temp_dir());
    assert_error!(
        given(&[NO_FLOCK], || Store::open(&dir)),
        Io,
        "does not offer flock"
    );
    given(&[UNKNOWN_KIND, NO_BYTE_LOCKS], || {
        assert_error!(Store::open(&dir), Io, "does not offer file locks");
        bench.store.backup(&dir).unwrap();
    });
    assert_eq!(Store::open(&dir).unwrap().objects().unwrap(), ["notes"]);
}

#[test]
fn the_whole_file_system_is_synced_where_a_folder_cannot_be() {
    let (no_fsync, dir) = (answer(libc::SYS_fsync, EINVAL), temp_dir());
    let open = |errno| {
        given(&[no_fsync, answer(libc::SYS_syncfs, errno)], || {
            Store::open(&dir)
        })
    };
    assert_error!(open(ENOSYS), Io, "does not offer fsync on a folder");
    assert_error!(open(EIO), Io, "cannot sync");
    // A real one would wait for the writes of every other test.
    given(&[no_fsync, answer(libc::SYS_syncfs, 0)], a_store_works);
}

#[test]
fn fsync_stands_in_for_a_stronger_sync_that_is_refused_but_not_for_one_that_fails() {
    let (refused, dir) = (answer(libc::SYS_fdatasync, ENOTSUP), temp_dir());
    given(&[refused], a_store_works);
    let file = OsDisk
        .open(&dir.path().join("file"), Access::Create)
        .unwrap();
    let error = |answers: &[_]| given(answers, || file.sync()).unwrap_err().raw_os_error();
    assert_eq!(error(&[refused, answer(libc::SYS_fsync, EIO)]), Some(EIO));
    assert_eq!(error(&[answer(libc::SYS_fdatasync, EIO)]), Some(EIO));
}

#[test]
fn with_no_shared_mappings_a_writer_is_refused_on_opening_and_all_else_works() {
    let (bench, copy) = (Bench::new(), temp_dir());
    bench.fill(0..3);
    let no_mappings = Answer {
        only: Some((3, libc::MAP_SHARED)),
        ..answer(libc::SYS_mmap, ENODEV)
    };
    given(&[UNKNOWN_KIND, no_mappings], || {
        bench.store.backup(&copy).unwrap();
        let refused = Store::open(&copy).unwrap_err();
        assert_eq!(refused.io_kind(), Some(ErrorKind::Unsupported));
        assert!(refused.to_string().contains("shared, writable mappings"));
        Files::open(copy.path(), |_| {}).unwrap().repair().unwrap();
        let reader = Store::options().read_only(true).open(&copy).unwrap();
        let notes: PNotes = reader.get_object("notes").unwrap();
        assert_eq!(notes.all().unwrap().edits, 3);
    });
}

#[test]
fn a_folder_that_a_reader_keeps_from_being_deleted_stops_no_removal_and_no_opening() {
    let bench = Bench::new();
    let hidden_files = Answer {
        only: Some((2, libc::AT_REMOVEDIR)),
        ..answer(libc::SYS_unlinkat, libc::ENOTEMPTY)
    };
    let folders = || {
        let entries = std::fs::read_dir(&bench.dir).unwrap();
        entries
            .map(|it| it.unwrap().path())
            .filter(|it| it.is_dir() && it.extension().is_some())
            .count()
    };
    given(&[hidden_files], || {
        assert!(bench.store.remove_object("notes").unwrap());
        bench.store.close().unwrap();
        assert!(
            Store::open(&bench.dir)
                .unwrap()
                .objects()
                .unwrap()
                .is_empty()
        );
    });
    assert_eq!(folders(), 1);
    Store::open(&bench.dir).unwrap();
    assert_eq!(folders(), 0);
}

#[test]
#[cfg(all(target_arch = "x86_64", not(pronto_portable)))]
fn a_failed_write_back_fails_the_sync_and_a_missing_one_does_not() {
    let dir = temp_dir();
    let file = OsDisk
        .open(&dir.path().join("file"), Access::Create)
        .unwrap();
    file.truncate(20 << 20).unwrap();
    let missing = answer(libc::SYS_sync_file_range, ENOSYS);
    given(&[missing], || file.sync()).unwrap();
    let failing = Answer {
        errno: EIO,
        only: Some((1, 8 << 20)),
        ..missing
    };
    let asking = Answer {
        errno: 0,
        only: Some((3, 0)),
        ..missing
    };
    let error = given(&[asking, failing], || file.sync()).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(EIO));
}
