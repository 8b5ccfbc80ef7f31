//! An object whose methods are in several blocks.

use pronto::Lock;
use pronto::prelude::*;
use pronto::replica::types::{Keys, Remote, Root};
use pronto_codec::{ArgsReader, ArgsWriter};
use pronto_testkit::temp_dir;

use crate::support::{ANY_PORT, cluster, options, wait};

#[derive(Default, serde::Serialize, serde::Deserialize, Persistent)]
struct Desk<T> {
    tray: Vec<T>,
    bells: [Lock<u64>; 2],
}

#[persistent(parts(tray, bells))]
impl<T> Desk<T> {
    pub fn clear(&mut self) {
        self.tray.clear();
    }

    pub fn len(&self) -> usize {
        self.tray.len()
    }
}

#[persistent(part = tray)]
impl<T: Clone> Desk<T> {
    pub fn file(&mut self, item: T) -> usize {
        self.tray.push(item);
        self.tray.len()
    }

    pub fn top(&self) -> Option<T> {
        self.tray.last().cloned()
    }
}

mod bells {
    #[pronto::persistent(part = bells)]
    impl<T> super::Desk<T> {
        #[op(keys(bell))]
        pub fn ring(&self, bell: usize) -> u64 {
            let mut rings = self.bells[bell].write();
            *rings += 1;
            *rings
        }

        pub fn rings(&self) -> [u64; 2] {
            self.bells.each_ref().map(|bell| *bell.read())
        }
    }
}

#[test]
fn a_client_has_the_methods_of_every_block() -> pronto_raft::Result<()> {
    let dir = temp_dir();
    let node = options().bootstrap::<PDesk<char>>(&dir, ANY_PORT, &Desk::default())?;
    let desk = cluster([node.address()]).client::<PDesk<char>>();
    wait(async {
        desk.file('a').await?;
        desk.clear().await?;
        assert_eq!((desk.file('b').await?, desk.ring(1).await?), (1, 1));
        assert_eq!((desk.len().await?, desk.top().await?), (1, Some('b')));
        assert_eq!(desk.stale().rings().await?, [0, 1]);
        Ok(())
    })
}

#[test]
fn the_keys_of_a_part_are_found() {
    let mut args = Vec::new();
    ArgsWriter::new(&mut args).push(&1).unwrap();
    let declared = (0..).zip(Desk::<u8>::METHODS).map(|(number, method)| {
        let mut keys = Keys::default();
        Desk::<u8>::keys(number, ArgsReader::new(&args), &mut keys).unwrap();
        (method.name, keys.hashes.len())
    });
    assert!(declared.eq([("clear", 0), ("file", 0), ("ring", 1)]));
}
