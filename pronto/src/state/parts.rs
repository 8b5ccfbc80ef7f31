//! The contract between the blocks of a type that has several `#[persistent]` impls.
//!
//! The main block implements [`Root`](super::Root) and [`Remote`](super::Remote), and lists its
//! parts. Each part numbers its methods from zero, and the main block joins the tables end to end,
//! all at compile time. A part's `NAME` is a hash, so that neither block imports from the other.

use std::marker::PhantomData;
use std::ops::Deref;

use pronto_codec::{ArgsReader, ArgsWriter, Error};

use super::{Callee, Dispatched, Function, Keys, Method, Outcome, Query};

/// The main block lists this part.
#[diagnostic::on_unimplemented(
    message = "the main `#[persistent]` block of `{Self}` does not list this part",
    label = "not listed",
    note = "add its name there, as in `#[persistent(parts(loans))]`"
)]
pub trait Listed<const NAME: u64> {
    /// The part's place among the blocks, of which the main one is the first.
    const POSITION: usize;
}

/// A part's share of [`Root`](super::Root), whose items these are.
#[diagnostic::on_unimplemented(
    message = "no `#[persistent]` block of `{Self}` is this part",
    label = "listed here",
    note = "mark its block, as in `#[persistent(part = loans)]`, and check that its module is declared",
    note = "a part under a `cfg` is listed with it: `parts(#[cfg(feature = \"loans\")] loans)`"
)]
#[expect(missing_docs)]
pub trait Part<const NAME: u64>: Listed<NAME> {
    const METHODS: &'static [Method];
    const FUNCTIONS: &'static [&'static [Function]];
    const ON_RESTART: Option<u16>;
    fn replay(&mut self, method: u16, args: ArgsReader<'_>) -> Result<Outcome, Error>;
}

/// A part's share of [`Remote`](super::Remote), whose items these are. Its client is a
/// [`Caller`](super::Caller) and derefs to its `C`, so clients nest, and the outermost has all methods.
#[diagnostic::on_unimplemented(
    message = "no `#[persistent]` block of `{Self}` is this part",
    label = "listed here"
)]
#[expect(missing_docs)]
pub trait RemotePart<const NAME: u64> {
    type Client<C>;
    const READS: &'static [Query];
    fn client<C>(caller: C) -> Self::Client<C>;
    fn run(&mut self, method: u16, args: ArgsReader<'_>, out: &mut ArgsWriter<'_>) -> Dispatched;
    fn run_shared(
        &self,
        callee: Callee,
        args: ArgsReader<'_>,
        out: &mut ArgsWriter<'_>,
    ) -> Dispatched;
    fn keys(method: u16, args: ArgsReader<'_>, keys: &mut Keys) -> Result<bool, Error>;
}

/// A row of a table of methods.
pub trait Row: Copy {
    /// Fills the room that a joined table does not need.
    const BLANK: Self;
}

impl Row for Method {
    const BLANK: Self = Self {
        name: "",
        fingerprint: 0,
        params: &[],
        concurrent: false,
    };
}

impl Row for Query {
    const BLANK: Self = Self {
        name: "",
        fingerprint: 0,
    };
}

/// How many rows the tables have together.
pub const fn count_rows<T>(mut tables: &[&[T]]) -> usize {
    let mut count = 0;
    while let [table, rest @ ..] = tables {
        (count, tables) = (count + table.len(), rest);
    }
    count
}

/// The tables end to end, and then blanks.
pub const fn join_rows<T: Row, const ROOM: usize>(mut tables: &[&[T]]) -> [T; ROOM] {
    assert!(
        count_rows(tables) <= ROOM,
        "the parts of a generic type may average 128 operations and 128 reads: split the largest"
    );
    let mut rows = [T::BLANK; ROOM];
    let mut room = rows.as_mut_slice();
    while let [table, rest @ ..] = tables {
        let (taken, left) = room.split_at_mut(table.len());
        taken.copy_from_slice(table);
        (room, tables) = (left, rest);
    }
    rows
}

/// A main block, under a type of its own, so that two of them do not conflict.
pub trait MainBlock<Block> {}

/// Nothing implements it. It is asked for only when a type has two main blocks.
#[diagnostic::on_unimplemented(
    message = "`{State}` has more than one `#[persistent]` block, and they are not marked as parts",
    label = "one of the blocks",
    note = "write `#[persistent(parts(more))]` on the main block and `#[persistent(part = more)]` on the other, with any name for `more`; in another module, import the handle too"
)]
pub trait OnlyMainBlock<State> {}

/// Finds out whether a type has several main blocks.
///
/// With one, inference settles `Block` at once, so this `check` does not apply and that of
/// `OneBlock` is called. With several, `Block` is still open and this one is chosen. Its bound
/// fails when the generated code then settles `Block`.
pub struct MainBlocks<State, Block>(PhantomData<(State, Block)>);

/// See [`MainBlocks`].
pub struct OneBlock;

impl<State: MainBlock<Block>, Block> MainBlocks<State, Block> {
    /// The only value.
    pub const NEW: Self = Self(PhantomData);
}

impl<State, Block: OnlyMainBlock<State>> MainBlocks<State, Block> {
    /// Never compiles.
    pub fn check(&self) {}
}

impl OneBlock {
    /// Does nothing.
    pub fn check(&self) {}
}

impl<State, Block> Deref for MainBlocks<State, Block> {
    type Target = OneBlock;

    fn deref(&self) -> &OneBlock {
        &OneBlock
    }
}
