//! Reads what a later release stored, and lists every edit that it takes to fit it in.
//!
//! The reading itself always goes ahead. Its caller throws the value away unless the operator has
//! agreed to each edit, in the words that [`Edit::word`] gives.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write as _;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::reader::Reader;
use super::source::Source;
use super::wire::{self, Head};
use super::{Error, Result};

/// Stands for the owner of a field that serde reads from its own buffer.
const HIDDEN_OWNER: &str = "_";

/// A `serde(alias)` of the program that last opened an object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Alias {
    /// A name of the struct, enum or variant that has the field or variant.
    pub owner: String,
    /// The name that is stored.
    pub name: String,
    /// The name that it had before.
    pub former: String,
}

/// What is done to a stored field or variant that this program lacks.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Edit {
    /// The struct, enum or variant that has it.
    pub owner: String,
    /// Its stored name.
    pub name: String,
    /// The name that it is read under. Without one it is dropped.
    pub to: Option<&'static str>,
}

impl Edit {
    /// How an operator writes it: `Owner.name` or `Owner.name=other`. A shell leaves it as it is.
    pub fn word(&self) -> String {
        let place = format!("{}.{}", escaped(&self.owner), escaped(&self.name));
        match self.to {
            Some(to) => format!("{place}={}", escaped(to)),
            None => place,
        }
    }

    fn of(owner: &str, name: &str, to: Option<&'static str>) -> Self {
        let (owner, name) = (owner.trim_matches(['(', ')']).to_owned(), name.to_owned());
        Self { owner, name, to }
    }
}

fn escaped(name: &str) -> String {
    name.bytes().fold(String::new(), |mut text, byte| {
        match byte.is_ascii_alphanumeric() || b"_-".contains(&byte) {
            true => text.push(byte.into()),
            false => _ = write!(text, "%{byte:02X}"),
        }
        text
    })
}

/// How many stored values an edit touches. Both are zero where they cannot be counted.
#[derive(Clone, Copy, Debug, Default)]
pub struct Extent {
    /// All of them.
    pub values: u64,
    /// Those that are `None`, a unit, or an empty string or collection.
    pub empty: u64,
}

/// What a reading has met so far.
#[derive(Clone, Debug, Default)]
pub struct Misfits {
    /// The edits that it made.
    pub edits: BTreeMap<Edit, Extent>,
    /// The variant that stopped it, with the variants that there are.
    pub variant: Option<(Edit, &'static [&'static str])>,
}

/// The operator's words, and what is known of the later release.
#[derive(Debug)]
pub struct Rollback {
    agreed: BTreeSet<String>,
    aliases: Vec<Alias>,
    misfits: Mutex<Misfits>,
}

impl Rollback {
    /// `agreed` is a list of words, with commas between them.
    pub fn new(agreed: &str, aliases: Vec<Alias>) -> Self {
        Self {
            agreed: agreed.split(',').map(|it| it.trim().to_owned()).collect(),
            aliases,
            misfits: Mutex::default(),
        }
    }

    /// Whether the operator has agreed to `edit`.
    pub fn allows(&self, edit: &Edit) -> bool {
        self.agreed.contains(&edit.word())
    }

    /// What has been met.
    pub fn misfits(&self) -> Misfits {
        self.misfits.lock().clone()
    }

    /// Which of `known` stands for the unknown `name`. The operator's word comes before an alias.
    pub(super) fn rename(
        &self,
        owner: &str,
        name: &str,
        known: &'static [&'static str],
    ) -> Option<&'static str> {
        let edit = |to| Edit::of(owner, name, to);
        if self.allows(&edit(None)) {
            return None;
        }
        let is_former = |to: &str| {
            let mut aliases = self.aliases.iter();
            aliases.any(|it| it.owner == owner && it.name == name && it.former == to)
        };
        let chosen = known.iter().find(|&&to| self.allows(&edit(Some(to))));
        let to = *chosen.or_else(|| known.iter().find(|to| is_former(to)))?;
        self.note(edit(Some(to)), false);
        Some(to)
    }

    /// Notes that the type refused the variant `name`.
    pub(super) fn note_variant(&self, owner: &str, name: &str, known: &'static [&'static str]) {
        self.misfits.lock().variant = Some((Edit::of(owner, name, None), known));
    }

    /// Notes that a field whose value starts with `head` is dropped.
    pub(super) fn note_drop(&self, owner: &str, name: &str, head: Head) {
        let is_empty = matches!(
            head,
            Head::None | Head::Unit | Head::Seq(Some(0)) | Head::Map(Some(0)) | Head::Blob(_, 0)
        );
        self.note(Edit::of(owner, name, None), is_empty);
    }

    /// As [`Self::note_drop`], given the whole value. A first field may be only the struct's tag.
    fn drop_value(&self, owner: &str, name: &str, mut value: &[u8], is_first: bool) -> Result<()> {
        let head = wire::parse(&mut value)?;
        if !(is_first && matches!(head, Head::Blob(..)) && value == owner.as_bytes()) {
            self.note_drop(owner, name, head);
        }
        Ok(())
    }

    /// Notes that a flattened, tagged or untagged type dropped the field `name`.
    pub(super) fn drop_hidden(&self, name: &str) -> Result<()> {
        let edit = Edit::of(HIDDEN_OWNER, name, None);
        let alias = self.aliases.iter().find(|alias| alias.name == name);
        if let Some(Alias { former, .. }) = alias.filter(|_| !self.allows(&edit)) {
            return Err(Error::invalid(format_args!(
                "`{name}` was `{former}`, and no name can be changed inside a flattened, tagged or \
                 untagged type"
            )));
        }
        self.misfits.lock().edits.entry(edit).or_default();
        Ok(())
    }

    fn note(&self, edit: Edit, is_empty: bool) {
        let mut misfits = self.misfits.lock();
        let extent = misfits.edits.entry(edit).or_default();
        extent.values += 1;
        extent.empty += u64::from(is_empty);
    }
}

impl<'de, S: Source<'de>> Reader<'_, S> {
    /// Drops the value of a field that the type lacks, if this is a rollback.
    pub(super) fn roll_back_value(
        &mut self,
        owner: &str,
        name: &str,
        is_first: bool,
    ) -> Option<Result<()>> {
        let rollback = self.rollback()?;
        let value = self.capture();
        self.count(Head::Unit);
        Some(value.and_then(|value| rollback.drop_value(owner, name, &value, is_first)))
    }
}
