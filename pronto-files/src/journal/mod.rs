//! One object's files, without its type: manifest, checkpoints and log.
//!
//! The manifest is the root. A file counts only once a durable manifest names it, and is deleted
//! only after a durable manifest has stopped naming it. So a crash at any point leaves either the
//! old set of files or the new one, and a file that is named but absent is damage.

pub(crate) mod catalog;
pub mod checkpoint;
pub mod copy;
mod create;
pub mod entry;
pub(crate) mod folder;
pub mod held;
mod identity;
pub(crate) mod log;
pub(crate) mod manifest;
pub(crate) mod mend;
mod outcome;
pub(crate) mod reader;
pub(crate) mod reserve;
pub(crate) mod segment;
pub(crate) mod settle;
pub mod slots;

pub use catalog::{Catalog, Draft, Pin};
pub use create::create;
pub use folder::{FileId, Folder, Kind};
pub use identity::Identity;
pub use log::{Chores, Committed, Log, Stager};
pub use manifest::{Author, CheckpointRef, ImageRef, Manifest, SegmentRef, Span};
pub use mend::{Repair, Source, coverage, rebuild_sidecar};
pub use outcome::{Outcome, Verdict};
pub use reader::{Bookmark, Entry, LogReader, Survey};
pub use reserve::{FLOOR, Reserve, with_parity};
pub use segment::{Header, LoggedMethod, MethodTable};

/// The version of the format that is written. It only adds to the first, so one reader serves both.
pub const FORMAT: u32 = 2;

/// The little-endian word at `at`.
fn word_at(bytes: &[u8], at: usize) -> Option<u64> {
    Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// The little-endian half word at `at`.
fn half_at(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// Encodes one of our own records. They are plain enough for rmp-serde to give the codec's bytes.
fn encode(record: &impl serde::Serialize) -> Vec<u8> {
    let encoder = rmp_serde::Serializer::new(Vec::new()).with_struct_map();
    let mut encoder = encoder.with_bytes(rmp_serde::config::BytesMode::ForceIterables);
    record
        .serialize(&mut encoder)
        .expect("our records are shallow and plain");
    encoder.into_inner()
}

/// Decodes one of our own records, which must take all of `bytes`.
fn decode<T: serde::de::DeserializeOwned>(mut bytes: &[u8]) -> Option<T> {
    rmp_serde::from_read(&mut bytes)
        .ok()
        .filter(|_| bytes.is_empty())
}

#[test]
fn records_are_stored_as_any_other_value_is() {
    use manifest::{Author, CheckpointRef, ImageRef, Manifest, SegmentRef, Span};
    let file = |kind| folder::FileId {
        number: 300,
        salt: u64::MAX,
        kind,
    };
    let alias = pronto_codec::Alias {
        owner: "A".into(),
        name: "b".into(),
        former: "c".into(),
    };
    let sealed = Some(Span {
        after: 0,
        entries: 1 << 16,
        bytes: 1 << 32,
    });
    let manifest = Manifest {
        name: "é".repeat(100),
        generation: 1,
        lineage: 1 << 63,
        identity: Identity {
            name: "A".into(),
            versions: [("A".into(), [1, 2].into())].into(),
            aliases: vec![alias],
        },
        clean: true,
        checkpoints: vec![CheckpointRef {
            file: file(folder::Kind::Checkpoint),
            calls: 0,
            size: 128,
            hash: 7,
        }],
        segments: [sealed, None]
            .map(|sealed| SegmentRef {
                file: file(folder::Kind::Segment),
                size: 8,
                sealed,
            })
            .into(),
        image: Some(ImageRef {
            token: 1,
            calls: 2,
            size: 3,
        }),
        replica: Some(vec![0, 200, 0xc0]),
        writer: Author {
            build: Some(0),
            stack: 0,
            until: None,
        },
    };
    let mut bytes = Vec::new();
    pronto_codec::write_state(&manifest, &mut bytes).unwrap();
    assert_eq!(encode(&manifest), bytes);
    assert_eq!(decode(&bytes), Some(manifest));
    bytes.push(0);
    assert_eq!(decode::<Manifest>(&bytes), None);
}
