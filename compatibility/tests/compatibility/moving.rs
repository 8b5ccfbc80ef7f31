//! A store of the first format moves to the present one, whatever happens on the way.

use std::path::Path;
use std::sync::{Arc, Mutex};

use pronto::prelude::*;
use pronto_collections::PVec;
use pronto_files::storage::{Access, Disk};
use pronto_testkit::sim::{Device, SimDisk};
use pronto_testkit::{contents, copy_dir, seed, temp_dir};

use crate::Outcome;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/0.1.0");
const STORE: &str = "/store";
const ITEMS: [u16; 8] = [6, 8, 300, 22, 21, 20, 10, 9];

/// A simulated disk that holds the marker and the object `vec` of a stored fixture.
fn disk_with(fixture: &str) -> std::io::Result<SimDisk> {
    let (disk, root) = (
        SimDisk::new(Device::Block, seed()),
        Path::new(FIXTURES).join(fixture),
    );
    disk.create_dir(STORE.as_ref())?;
    for (path, bytes) in contents(&root) {
        let name = path.strip_prefix(&root).expect("it is inside");
        if ["vec-", "pronto-format-"]
            .iter()
            .any(|it| name.to_string_lossy().starts_with(it))
        {
            let path = Path::new(STORE).join(name);
            _ = disk.create_dir(path.parent().expect("it has one"));
            let file = disk.open(&path, Access::Create)?;
            file.write_at(&bytes, 0)?;
            file.sync()?;
            path.ancestors()
                .skip(1)
                .try_for_each(|dir| disk.sync_dir(dir))?;
        }
    }
    Ok(disk)
}

fn open(disk: &SimDisk) -> pronto::Result<PVec<u16>> {
    Store::options()
        .simulated(disk.clone())
        .open(STORE)?
        .get_object("vec")
}

#[test]
fn a_crash_at_any_step_of_the_move_leaves_every_value() -> Outcome {
    for fixture in ["collections-clean", "collections-crashed"] {
        let (disk, wrecks) = (disk_with(fixture)?, Arc::new(Mutex::new(Vec::new())));
        let drawn = wrecks.clone();
        disk.before_each_step(move |disk, step| {
            if step.action.changes_disk() {
                let mut drawn = drawn.lock().unwrap();
                drawn.extend([disk.process_kill(), disk.power_cut(), disk.power_cut()]);
            }
        });
        let vec = open(&disk)?;
        disk.clear_hook();
        assert!(
            disk.list(STORE.as_ref())?
                .contains(&"pronto-format-2".into())
        );
        vec.push(1)?;
        assert_eq!(open(&disk.process_kill())?.len()?, ITEMS.len() + 1);

        let wrecks = std::mem::take(&mut *wrecks.lock().unwrap());
        assert!(wrecks.len() > 20);
        for wreck in wrecks {
            let vec = open(&wreck)?;
            assert_eq!((vec.to_vec()?, vec.recovery().repaired), (ITEMS.into(), 0));
        }
    }
    Ok(())
}

#[test]
fn a_store_in_which_nothing_could_be_opened_is_still_the_first_releases() -> Outcome {
    let dir = temp_dir();
    copy_dir(Path::new(FIXTURES).join("collections-crashed"), &dir);
    let (before, store) = (contents(&dir), Store::open(&dir)?);
    assert!(store.get_object::<PVec<String>>("vec").is_err());
    store.close()?;
    let reader = Store::options().read_only(true).open(&dir)?;
    assert_eq!(reader.get_object::<PVec<u16>>("vec")?.to_vec()?, ITEMS);
    assert!(contents(&dir) == before);
    Ok(())
}
