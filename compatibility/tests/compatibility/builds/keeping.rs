//! When a build is kept, how, and for how long.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::MetadataExt;

use pronto::Store;
use pronto_testkit::{TempDir, eventually};

use super::{ACKNOWLEDGED, NEW, REWRITTEN, Site, is_root, kept};

/// A folder on another file system than the executables, if there is one with room.
fn elsewhere() -> Option<TempDir> {
    let dir = tempfile::tempdir_in("/dev/shm").ok()?;
    let device = |path: &std::path::Path| fs::metadata(path).unwrap().dev();
    // SAFETY: zeros are a valid record, and the call only fills it in.
    let room = unsafe {
        let mut found: libc::statvfs = std::mem::zeroed();
        libc::statvfs(c"/dev/shm".as_ptr(), &mut found);
        (found.f_flag & libc::ST_NOEXEC == 0).then_some(found.f_bavail * found.f_frsize)?
    };
    (room > 4 << 30 && device(dir.path()) != device(NEW.as_ref())).then_some(dir)
}

#[test]
fn cargos_file_is_linked_at_once_and_copied_later() {
    let site = Site::built();
    let inode = |path| fs::metadata(path).unwrap().ino();
    site.run("trade till --kill");
    assert!(
        kept(&site.store)
            .into_iter()
            .any(|it| inode(it) == inode(site.path("app")))
    );
    site.trade_until_kept("till", &site.whole("copy"));
    assert_ne!(inode(kept(&site.store).remove(0)), inode(site.path("app")));
}

#[test]
fn copies_that_were_cut_short_do_not_pile_up() {
    let site = Site::deployed();
    site.trade_until_kept("till", &site.whole("copy"));
    site.shell("d=$(echo store/pronto-build-*); mv $d/* $d/draft; for n in 1 2 3 4 5; do cp -a $d $d$n; done");
    site.trade_until_kept("till", &site.whole("copy"));
    site.build(NEW);
    site.run("show till").is_quiet().has(&["total: 240"]);
}

#[test]
fn an_exit_waits_for_the_copy() {
    let Some(volume) = elsewhere() else { return };
    let site = Site {
        store: volume.path().join("store"),
        ..Site::built()
    };
    site.run("trade till --exit");
    site.build(NEW);
    site.run("show till").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn root_keeps_its_build_in_a_volume_of_another_user() {
    let site = Site::built();
    site.shell(if is_root() {
        "mkdir store; chown 12345 store"
    } else {
        "mkdir store"
    });
    site.run("trade till --kill");
    site.build(NEW);
    site.run("show till").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn any_other_is_copied_so_that_cp_may_overwrite_it() {
    let site = Site::deployed();
    site.trade_until_kept("till", "-copy-");
    site.shell(&format!("cp '{NEW}' app"));
    site.run("show till").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn a_store_on_another_file_system_gets_a_copy() {
    let Some(volume) = elsewhere() else { return };
    let store = volume.path().join("store");
    let site = Site {
        store,
        ..Site::built()
    };
    site.trade_until_kept("till", "-copy-");
    site.build(NEW);
    site.run("show till").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn an_executable_that_was_deleted_before_the_store_opened_is_kept() {
    let site = Site::built();
    site.shell("ln -s /proc/self/fd/7 gone");
    let script = "exec 7<app; rm app; exec ./gone store trade till --wait --kill";
    let mut command = std::process::Command::new("sh");
    command.args(["-c", script]).current_dir(&site.dir);
    let piped = std::process::Stdio::piped;
    let mut program = command.stdin(piped()).stdout(piped()).spawn().unwrap();
    std::io::Read::read_exact(program.stdout.as_mut().unwrap(), &mut [0]).unwrap();
    eventually("it is copied", || {
        kept(&site.store).iter().any(|it| !it.ends_with("draft"))
    });
    site.build(NEW);
    program.wait().unwrap();
    site.run("show till").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn a_build_goes_once_no_object_needs_it() {
    let site = Site::edited_after("till,bank");
    let old = kept(&site.store);
    site.run("show till");
    let left = kept(&site.store);
    assert!(
        !left.is_empty() && left.iter().all(|it| old.contains(it)),
        "{left:?}"
    );
    let mut program = site.start("show bank");
    eventually("the old build goes", || old.iter().all(|it| !it.exists()));
    eventually("the new one is there", || kept(&site.store).len() == 1);
    program.wait().unwrap();
    assert!(kept(&site.store).is_empty());
}

#[test]
fn a_close_leaves_the_build_that_an_unopened_object_needs() {
    let site = Site::built();
    site.run("trade till,bank --kill");
    site.run("show bank");
    site.build(NEW);
    site.run("show till").is_quiet().has(&[ACKNOWLEDGED]);
}

#[test]
fn with_keeping_off_nothing_is_kept_or_run() {
    let site = Site::built();
    site.run("trade till --keep-none --kill");
    assert!(kept(&site.store).is_empty());
    let said = Site::edited_after("till").run("show till --keep-none");
    said.has(&[REWRITTEN]).warns("keep_builds is off");
}

#[test]
fn many_stores_share_one_copy() {
    let Some(volume) = elsewhere() else { return };
    let dirs: Vec<_> = (0..20)
        .map(|it| volume.path().join(it.to_string()))
        .collect();
    let stores: Vec<_> = dirs.iter().map(|dir| Store::open(dir).unwrap()).collect();
    let copies = || {
        kept(volume.path())
            .into_iter()
            .filter(|it| !it.ends_with("draft"))
    };
    eventually("each has the build", || copies().count() == stores.len());
    let inodes: BTreeSet<_> = copies().map(|it| fs::metadata(it).unwrap().ino()).collect();
    assert_eq!(inodes.len(), 1);
    drop(stores);
    assert!(kept(volume.path()).is_empty());
}
