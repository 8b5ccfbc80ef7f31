//! The description of one type: its stored name, its parts, and which walks have work in it.
//!
//! A `Shape<T>` that allows images is a proof about `T`: only `unsafe` code makes one, it is
//! invariant in `T`, and the safe builder methods can only add parts and restrictions.

#![allow(unsafe_code)]

use std::any::{TypeId, type_name};
use std::fmt::{self, Display};
use std::marker::PhantomData;
use std::rc::Rc;

use pronto_codec::{Alias, Droppable};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Persistent;
use super::versions::Predecessor;

/// What a walk over a value is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Job {
    Mend,
    ResetSkipped,
    ClearPoison,
    FindStrayPointer,
    TallyVariants,
    FindSharing,
}

/// A field of a derived type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Field {
    pub owner: &'static str,
    pub name: &'static str,
}

impl Display for Field {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "field `{}` of `{}`", self.name, self.owner)
    }
}

/// A type held inside another, described on demand so that recursive types stay finite.
#[derive(Clone)]
pub(super) struct Part {
    pub id: TypeId,
    pub describe: Rc<dyn Fn() -> Description>,
    pub field: Option<Field>,
    /// Whether a function of the user's deserializes it.
    pub by_hand: bool,
    pub is_flattened: bool,
}

impl Part {
    pub fn of<T: ?Sized + 'static>(shape: fn() -> Shape<T>) -> Self {
        Self {
            id: TypeId::of::<T>(),
            describe: Rc::new(move || shape().description),
            field: None,
            by_hand: false,
            is_flattened: false,
        }
    }
}

/// A [`Shape`] without its type.
#[derive(Default)]
pub(super) struct Description {
    pub base: &'static str,
    pub arguments: Vec<String>,
    /// The compiler's name for it, which is never stored.
    pub type_name: &'static str,
    /// Only derived types have one.
    pub version: Option<u32>,
    pub predecessor: Option<Predecessor>,
    pub parts: Vec<Part>,
    /// The walks that have work in the type itself, apart from its parts.
    pub jobs: Vec<Job>,
    /// What the type holds that rules out images.
    pub unfit: Option<String>,
    /// Stored fields that may be discarded, by their serde names.
    pub dropped: Vec<Droppable>,
    /// The first skipped field that hand-written deserializing could fill in.
    pub skipped: Option<Field>,
    /// Whether it is a counted pointer.
    pub shares: bool,
    /// Whether serde reads its parts from a buffer of its own.
    pub is_buffered: bool,
    /// Whether it is a derived type that is stored as its one part.
    pub is_wrapper: bool,
    pub aliases: Vec<Alias>,
    by_hand: Option<fn() -> bool>,
}

impl Description {
    /// Whether it is not derived, and has one of these stored names.
    pub fn is_library(&self, names: &[&str]) -> bool {
        self.version.is_none() && names.contains(&self.base)
    }

    /// The type where its `version` is stored, which `old` reads.
    pub fn into_stored(self, version: u32, old: Part) -> Self {
        Self {
            base: self.base,
            arguments: self.arguments,
            type_name: self.type_name,
            version: Some(version),
            parts: vec![old],
            ..Self::default()
        }
    }

    /// Whether code of the user's deserializes the type. Finding out may run the start of that code.
    pub fn is_read_by_hand(&self) -> bool {
        self.by_hand.is_some_and(|test| test())
    }

    /// The stored name. These are part of the file format.
    pub fn name(&self) -> String {
        let arguments = self.arguments.join(", ");
        match self.base {
            TUPLE if self.arguments.len() == 1 => format!("({arguments},)"),
            TUPLE => format!("({arguments})"),
            ARRAY => format!("[{}]", self.arguments.join("; ")),
            base if self.arguments.is_empty() => base.to_owned(),
            base => format!("{base}<{arguments}>"),
        }
    }
}

/// The base name of tuples.
pub(super) const TUPLE: &str = "()";
/// The base name of arrays and slices.
pub(super) const ARRAY: &str = "[]";

/// Describes `T`. Safe code cannot borrow another type's fitness for images:
///
/// ```compile_fail,E0308
/// struct Liar(&'static str);
///
/// impl pronto::Persistent for Liar {
///     fn shape() -> pronto::__private::Shape<Self> {
///         <u64 as pronto::Persistent>::shape()
///     }
/// }
/// ```
#[must_use]
pub struct Shape<T: ?Sized> {
    description: Description,
    invariant: PhantomData<*mut T>,
}

impl<T: ?Sized> Shape<T> {
    /// A type that is fit for images as far as its parts are.
    ///
    /// # Safety
    ///
    /// The finished shape must name every part of `T` that could hold a pointer. Apart from those,
    /// `T` may point only to memory that it alone owns, from the global allocator. Its `restore`
    /// must visit every part, and make a bitwise copy from an earlier process valid in this one.
    pub unsafe fn new(name: &'static str) -> Self {
        Self {
            description: Description {
                base: name,
                type_name: type_name::<T>(),
                ..Description::default()
            },
            invariant: PhantomData,
        }
    }

    /// A type that rules out images because it is `what`.
    pub fn opaque(name: &'static str, what: &str) -> Self {
        // SAFETY: the shape is marked unfit at once, so it promises nothing.
        unsafe { Self::new(name) }.unfit(what)
    }

    /// Rules out images because the type holds `what`.
    pub fn unfit(mut self, what: &str) -> Self {
        self.description.unfit = Some(what.to_owned());
        self
    }

    /// Adds a type argument to the stored name.
    pub fn argument<A: Persistent + ?Sized>(self) -> Self {
        self.literal_argument(A::shape().description.name())
    }

    /// Adds a const argument, or a placeholder, to the stored name.
    pub fn literal_argument(mut self, argument: impl Display) -> Self {
        self.description.arguments.push(argument.to_string());
        self
    }

    /// Adds a part that has no name of its own.
    pub fn holds<P: Persistent + ?Sized>(mut self) -> Self {
        self.description.parts.push(Part::of(P::shape));
        self
    }

    /// Adds `E` as both a type argument and a part, as in a container.
    pub fn element<E: Persistent + ?Sized>(self) -> Self {
        self.holds::<E>().argument::<E>()
    }

    /// Adds a field. Here and in the walks the derive passes the field's own trait method, so that a
    /// missing impl is reported once and not for each use.
    pub fn field<F: ?Sized + 'static>(
        mut self,
        owner: &'static str,
        name: &'static str,
        shape: fn() -> Shape<F>,
    ) -> Self {
        let field = Some(Field { owner, name });
        self.description.parts.push(Part {
            field,
            ..Part::of(shape)
        });
        self
    }

    /// Says that a function of the user's deserializes the field just added.
    pub fn read_by_hand(mut self) -> Self {
        if let Some(part) = self.description.parts.last_mut() {
            part.by_hand = true;
        }
        self
    }

    /// Says that the field just added is flattened.
    pub fn flattened(mut self) -> Self {
        if let Some(part) = self.description.parts.last_mut() {
            part.is_flattened = true;
        }
        self
    }

    /// Marks a tagged or untagged enum.
    pub fn buffered(mut self) -> Self {
        self.description.is_buffered = true;
        self
    }

    /// Marks a newtype or a transparent struct.
    pub fn wrapper(mut self) -> Self {
        self.description.is_wrapper = true;
        self
    }

    /// Says that the field or variant of `owner` that is stored as `name` was once `former`.
    pub fn alias(mut self, owner: &str, name: &str, former: &str) -> Self {
        let [owner, name, former] = [owner, name, former].map(str::to_owned);
        self.description.aliases.push(Alias {
            owner,
            name,
            former,
        });
        self
    }

    /// Names the version before this one.
    pub fn follows<Old>(mut self) -> Self
    where
        Old: Persistent + Serialize + DeserializeOwned,
        T: From<Old> + Persistent + Serialize + DeserializeOwned,
    {
        self.description.predecessor = Some(Predecessor::of::<Old, T>());
        self
    }

    /// Gives the test of whether code of the user's deserializes the type as a whole.
    pub fn read_by_hand_if(mut self, test: fn() -> bool) -> Self {
        self.description.by_hand = Some(test);
        self
    }

    /// Adds a field of type `F` that is not stored, and whose default may not be all it needs.
    pub fn skipped_field<F>(mut self, owner: &'static str, name: &'static str) -> Self {
        if size_of::<F>() > 0 {
            self.description
                .skipped
                .get_or_insert(Field { owner, name });
        }
        self.has_skipped_fields()
    }

    /// Marks a derived type, of this version.
    pub fn version(mut self, version: u32) -> Self {
        self.description.version = Some(version);
        self
    }

    /// Allows the stored `field` of the struct or variant `owner` to be discarded.
    pub fn dropped_field(mut self, owner: &'static str, field: &'static str) -> Self {
        self.description.dropped.push(Droppable { owner, field });
        self
    }

    /// Says that `restore` has work to do after an image is loaded.
    pub fn needs_mending(self) -> Self {
        self.job(Job::Mend)
    }

    /// Says that `restore` calls [`Restorer::reset`](super::Restorer::reset).
    pub fn has_skipped_fields(self) -> Self {
        self.job(Job::Mend).job(Job::ResetSkipped)
    }

    /// Says that `inspect` calls [`Inspector::untagged`](super::Inspector::untagged).
    pub fn has_untagged_variants(self) -> Self {
        self.job(Job::TallyVariants)
    }

    /// Says that `restore` clears the poison of a lock.
    pub(super) fn can_be_poisoned(self) -> Self {
        self.job(Job::ClearPoison)
    }

    /// Says that `inspect` reports a value that can change behind `&self`.
    pub(crate) fn can_change(self) -> Self {
        self.job(Job::FindSharing)
    }

    /// Says that `inspect` reports a counted pointer.
    pub(super) fn shares(mut self) -> Self {
        self.description.shares = true;
        self
    }

    /// Says that `inspect` reports allocations.
    pub(crate) fn allocates(self) -> Self {
        self.job(Job::FindStrayPointer)
    }

    fn job(mut self, job: Job) -> Self {
        self.description.jobs.push(job);
        self
    }
}
