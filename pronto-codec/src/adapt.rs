//! Reads what another version of the program stored.
//!
//! Just before a value of a converted type is read, its bytes are taken out of the stream and those of
//! the new version put in their place. Nothing inside the new bytes is looked at again, so each value
//! is converted once. Only a stream can be edited, so arguments are read as streams here.

use std::any::{TypeId, type_name};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::io::Read;

use serde::{Deserialize, Serialize};

use super::census::Census;
use super::reader::{Reader, stray_end};
use super::rollback::Rollback;
use super::source::{Source, Stream};
use super::wire::{self, Head};
use super::{Droppable, Error, Result, stack};

/// Turns the bytes of one version of a type into those of the next. The adapter is for what is
/// inside them.
pub type Step = fn(&[u8], &Adapter) -> Result<Vec<u8>>;

/// The types of std that are stored as the one value inside them.
pub const WRAPPERS: [&str; 12] = [
    "Arc",
    "Box",
    "Cell",
    "Cow",
    "Lock",
    "Mutex",
    "Rc",
    "RefCell",
    "Reverse",
    "RwLock",
    "Saturating",
    "Wrapping",
];

/// How stored data differs from this program's types. The default is that it does not.
#[derive(Debug, Default)]
pub struct Adapter {
    /// The steps for each converted type, oldest first, and for each type that is stored as one.
    pub steps: BTreeMap<TypeId, Vec<Step>>,
    /// The same for the contents of options, by the type of the option.
    pub steps_in_options: BTreeMap<TypeId, Vec<Step>>,
    /// The converted types themselves.
    pub converted: Vec<TypeId>,
    /// Whether one of them may be a key, so that two values could become one.
    pub converts_keys: bool,
    /// Whether one of them has no visitor of its own, and so is unseen behind a wrapper.
    pub converts_faceless: bool,
    /// Whether a new value may have what serde cannot see: untagged variants, or sharing.
    pub converts_unseen: bool,
    /// The Rust names, longest first, of the types in which no value can escape conversion.
    pub examined: Vec<&'static str>,
    /// What the old versions allow to be lost.
    pub droppable: Vec<Droppable>,
    /// Present if the data is from a later release.
    pub rollback: Option<Rollback>,
}

/// A value that was read through an [`Adapter`].
pub struct Adapted<T> {
    /// The value.
    pub value: T,
    /// How many values were converted for it, not counting those inside them.
    pub conversions: u64,
    /// Whether serde may have read part of it from a buffer of its own.
    is_lossy: bool,
}

/// One reading through an adapter.
pub(super) struct Pass<'a> {
    adapter: &'a Adapter,
    conversions: Cell<u64>,
    /// While more bytes than this remain, they are converted ones.
    stored_from: Cell<u64>,
}

impl Adapter {
    /// As [`read_state`](super::read_state).
    pub fn read<'de, T: Deserialize<'de> + Serialize>(
        &self,
        input: &mut dyn Read,
        len: u64,
        droppable: &[Droppable],
    ) -> Result<Adapted<T>> {
        let droppable = [droppable, &self.droppable].concat();
        stack::with_room(len, |room| {
            let pass = Pass {
                adapter: self,
                conversions: Cell::new(0),
                stored_from: Cell::new(len),
            };
            let mut census = Census::new(len, &droppable);
            let mut reader = Reader::new(Stream::new(input, len), &droppable, room);
            (reader.census, reader.pass) = (Some(&mut census), Some(&pass));
            reader.arrive::<T>()?;
            let value = T::deserialize(&mut reader)?;
            reader.source.finish()?;
            let findings = reader.findings;
            if findings.hid_keys {
                census.check(&value, self.rollback.as_ref())?;
            }
            Ok(Adapted {
                value,
                conversions: pass.conversions.get(),
                is_lossy: findings.lossy,
            })
        })
    }

    /// Reads one logged argument. Its type need not be part of the state, so nothing is known of it
    /// but its name.
    pub(super) fn read_argument<'de, T: Deserialize<'de> + Serialize>(
        &self,
        mut bytes: &[u8],
        droppable: &[Droppable],
    ) -> Result<T> {
        let len = bytes.len() as u64;
        let Adapted {
            value, is_lossy, ..
        } = self.read::<T>(&mut bytes, len, droppable)?;
        let may_hide = !self.converted.is_empty() && (is_lossy || self.converts_faceless);
        if may_hide && !self.has_examined(type_name::<T>()) {
            return Err(Error::invalid(format_args!(
                "an old version of a type could hide unconverted in its `{}` argument; open the \
                 object and close the store with the old build first",
                type_name::<T>()
            )));
        }
        Ok(value)
    }

    /// Whether the type of this name is made only of examined types, in std's containers.
    fn has_examined(&self, name: &str) -> bool {
        let examined = self.examined.iter().filter(|name| !is_of_std(name));
        let rest = examined.fold(name.to_owned(), |rest, name| rest.replace(name, "#"));
        let hides = |path: &str| {
            let last = path.rsplit("::").next().unwrap_or(path);
            self.converts_faceless && (last == "Option" || WRAPPERS.contains(&last))
        };
        let is_known = |path: &str| path == "#" || !path.contains('#') && is_of_std(path);
        is_of_std(name) || paths(&rest).all(|path| is_known(path) && !hides(path))
    }
}

fn paths(type_name: &str) -> impl Iterator<Item = &str> {
    type_name.split(|letter: char| !letter.is_alphanumeric() && !"_:#{}".contains(letter))
}

/// Whether the type of this name has nothing of the user's in it.
pub(super) fn is_of_std(type_name: &str) -> bool {
    paths(type_name).all(|path| {
        let owner = path.split_once("::").map(|(owner, _)| owner);
        owner.is_none_or(|owner| ["core", "alloc", "std"].contains(&owner))
    })
}

impl<'a, 'de, S: Source<'de>> Reader<'a, S> {
    #[inline]
    pub(super) fn is_adapting(&self) -> bool {
        S::STREAMED && self.pass.is_some()
    }

    #[inline]
    pub(super) fn rollback(&self) -> Option<&'a Rollback> {
        self.pass.filter(|_| S::STREAMED)?.adapter.rollback.as_ref()
    }

    /// Called before a `T` is read.
    #[inline]
    pub(super) fn arrive<T>(&mut self) -> Result<()> {
        match self.is_adapting() {
            true => self.convert(typeid::of::<T>(), false),
            false => Ok(()),
        }
    }

    /// Called before the contents of the option `T` are read.
    #[inline]
    pub(super) fn arrive_in_option<T>(&mut self) -> Result<()> {
        match self.is_adapting() {
            true => self.convert(typeid::of::<T>(), true),
            false => Ok(()),
        }
    }

    #[cold]
    fn convert(&mut self, id: TypeId, in_option: bool) -> Result<()> {
        let remaining = self.source.remaining();
        let Some(pass) = self.pass.filter(|pass| remaining <= pass.stored_from.get()) else {
            return Ok(());
        };
        let table = match in_option {
            true => &pass.adapter.steps_in_options,
            false => &pass.adapter.steps,
        };
        let Some((first, later)) = table.get(&id).and_then(|steps| steps.split_first()) else {
            return Ok(());
        };
        let mut bytes = first(&self.capture()?, pass.adapter)?;
        let plain = Adapter {
            converts_unseen: pass.adapter.converts_unseen,
            ..Adapter::default()
        };
        for step in later {
            bytes = step(&bytes, &plain)?;
        }
        pass.stored_from.set(self.source.remaining());
        pass.conversions.update(|count| count + 1);
        self.put_back(&bytes);
        Ok(())
    }

    /// Replaces the next `len` packed bytes by the items of an uncounted sequence, and opens it.
    #[cold]
    pub(super) fn unpack(&mut self, len: u64) -> Result<()> {
        let mut bytes = Vec::new();
        self.count(Head::Seq(None));
        for &byte in &*self.source.chunk(len)? {
            wire::write(&mut bytes, Head::Uint(byte.into()));
        }
        wire::write(&mut bytes, Head::End);
        let after = self.source.remaining();
        self.put_back(&bytes);
        // They grew, which must not make stored bytes look like converted ones.
        if let Some(pass) = self.pass.filter(|pass| after < pass.stored_from.get()) {
            pass.stored_from.set(self.source.remaining());
        }
        Ok(())
    }

    /// Takes the bytes of the next value. The census does not see them.
    pub(super) fn capture(&mut self) -> Result<Vec<u8>> {
        let (census, mut bytes) = (self.census.take(), Vec::new());
        let copied = self.copy_value(&mut bytes);
        self.census = census;
        copied.map(|()| bytes)
    }

    fn copy_value(&mut self, out: &mut Vec<u8>) -> Result<()> {
        let head = self.head()?;
        wire::write(out, head);
        let (count, values_per_item) = match head {
            Head::End => return Err(stray_end()),
            Head::Blob(kind, len) => {
                return self
                    .blob(kind, len, false)
                    .map(|it| out.extend_from_slice(&it));
            }
            Head::Some => (Some(1), 1),
            Head::Seq(count) => (count, 1),
            Head::Map(count) => (count, 2),
            _ => return Ok(()),
        };
        let mut left = count;
        self.nested(|reader| {
            while reader.more(&mut left)? {
                (0..values_per_item).try_for_each(|_| reader.copy_value(out))?;
            }
            Ok(())
        })?;
        if count.is_none() {
            wire::write(out, Head::End);
        }
        Ok(())
    }
}
