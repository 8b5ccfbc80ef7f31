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
