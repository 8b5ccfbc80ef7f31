use pronto::prelude::*;

/// Makes calls on a new object, and checks that the log replays to the state they left.
pub fn replayed<H: Handle>(calls: impl FnOnce(&H) -> pronto::Result<()>)
where
    H::State: Default,
{
    let dir = tempfile::tempdir().unwrap();
    let store = Store::open(dir.path()).unwrap();
    let handle: H = store.get_or_create("object").unwrap();
    calls(&handle).unwrap();
    handle.verify().unwrap();
}

/// Makes calls on a new object named "object", and returns the store as a kill would leave it.
pub fn crashed<H: Handle>(calls: impl FnOnce(&H) -> pronto::Result<()>) -> tempfile::TempDir
where
    H::State: Default,
{
    let (dir, copy) = (pronto_testkit::temp_dir(), pronto_testkit::temp_dir());
    let options = Store::options().snapshots(pronto::Snapshots::Manual);
    let store = options
        .durability(pronto::Durability::Power)
        .open(&dir)
        .unwrap();
    calls(&store.get_or_create("object").unwrap()).unwrap();
    pronto_testkit::copy_dir(&dir, &copy);
    copy
}
