//! The two ends of a segment: the header in front of its entries, and the note in its last word.
//!
//! The note counts the entries that were synced. It is written after each sync and is not synced
//! itself, so it is never ahead of the truth and costs a group commit nothing.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{FORMAT, half_at, word_at};

const MAGIC: &[u8; 8] = b"PRONTOSG";
/// The header before its table of methods.
pub const FIXED_HEADER: usize = 32;
/// The size of the note.
pub const NOTE: usize = 8;

/// A method as the build that wrote a segment knew it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LoggedMethod {
    /// Its logged name.
    pub name: String,
    /// A hash of its parameters and body, or its revision.
    pub fingerprint: u64,
    /// The names of its parameters.
    pub params: Vec<String>,
    /// A hash of what it uses from its type's blocks. Absent if that is nothing, or was not recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub callees: Option<u64>,
}

/// The encoded table of methods that each segment of a writer starts with.
#[derive(Clone, Debug)]
pub struct MethodTable(Vec<u8>);

impl MethodTable {
    /// The table of `methods`, which an entry names by their index.
    pub fn new(methods: &[LoggedMethod]) -> Self {
        Self(rmp_serde::to_vec_named(methods).expect("names and numbers can be encoded"))
    }

    /// Where the first entry of a segment starts.
    pub fn header_size(&self) -> usize {
        (FIXED_HEADER + self.0.len()).next_multiple_of(8)
    }

    /// The header of a segment whose first entry follows call `after`.
    pub fn header(&self, after: u64, salt: u64) -> Vec<u8> {
        let len = (self.0.len() as u32).to_le_bytes();
        let checked = [
            &FORMAT.to_le_bytes()[..],
            &len,
            &after.to_le_bytes(),
            &self.0,
        ]
        .concat();
        [
            &MAGIC[..],
            &xxh3_64_with_seed(&checked, salt).to_le_bytes(),
            &checked,
        ]
        .concat()
    }
}

/// A segment's header, read back.
#[derive(Debug)]
pub struct Header {
    /// The calls before its first entry.
    pub after: u64,
    /// What the method numbers of its entries stand for.
    pub methods: Vec<LoggedMethod>,
}

impl Header {
    /// The length of the header that starts with `fixed`, without its padding.
    pub fn len(fixed: &[u8]) -> Option<u64> {
        fixed
            .starts_with(MAGIC)
            .then_some(FIXED_HEADER as u64 + u64::from(half_at(fixed, 20)?))
    }

    /// The header that is all of `bytes`, if it is intact.
    pub fn parse(bytes: &[u8], salt: u64) -> Option<Self> {
        let intact = xxh3_64_with_seed(bytes.get(16..)?, salt) == word_at(bytes, 8)?;
        (intact && (1..=FORMAT).contains(&half_at(bytes, 16)?)).then_some(())?;
        let methods = rmp_serde::from_slice(bytes.get(FIXED_HEADER..)?).ok()?;
        Some(Self {
            after: word_at(bytes, 24)?,
            methods,
        })
    }
}

/// The note that says `entries` are synced.
pub fn note(entries: u32, salt: u64) -> u64 {
    xxh3_64_with_seed(&entries.to_le_bytes(), salt) << 32 | u64::from(entries)
}

/// The entries that `word` says are synced: none, unless it is an intact note.
pub fn noted_entries(word: u64, salt: u64) -> u64 {
    if word == note(word as u32, salt) {
        u64::from(word as u32)
    } else {
        0
    }
}

#[test]
fn a_table_is_stored_as_any_other_value_is() {
    let methods =
        [(None, 0), (Some(0), 1), (Some(u64::MAX), 20)].map(|(callees, params)| LoggedMethod {
            name: "é".repeat(params * 10),
            fingerprint: 1 << (params * 3),
            params: vec!["a".to_owned(); params],
            callees,
        });
    let mut bytes = Vec::new();
    pronto_codec::write_state(&methods.to_vec(), &mut bytes).unwrap();
    assert_eq!(MethodTable::new(&methods).0, bytes);
}
