//! Reads tokens from a [`Source`], within bounds on depth and on the counts that the input claims.

use super::adapt::Pass;
use super::census::Census;
use super::sieve::Sieve;
use super::sink::Sink;
use super::source::{Chunk, Source};
use super::wire::{self, Blob, Head};
use super::{Droppable, Error, Result, stack};

/// What decoding a value revealed about its type.
#[derive(Clone, Copy, Default)]
pub(super) struct Findings {
    /// The type guessed at or filled in something, so the value may differ from the one written.
    pub(super) lossy: bool,
    /// The type took map keys in a way that lets it discard entries unseen.
    pub(super) hid_keys: bool,
    /// The value is nested too deep for serde to buffer it on this stack.
    pub(super) out_of_room: bool,
}

pub(super) struct Reader<'a, S> {
    pub(super) source: S,
    pub(super) droppable: &'a [Droppable],
    /// Sees every token of a stream, which cannot be read again once it turns out to need checking.
    pub(super) census: Option<&'a mut Census>,
    /// Drops the items of large containers, when a state is only read to be checked.
    pub(super) sieve: Option<&'a Sieve<'a>>,
    /// Present if a stream is read through an adapter.
    pub(super) pass: Option<&'a Pass<'a>>,
    pub(super) findings: Findings,
    /// The depth up to which the stack has room for serde's own recursion.
    pub(super) room: usize,
    /// Whether the next value may be ignored.
    pub(super) may_ignore: bool,
    pub(super) depth: usize,
    /// Every item takes a byte, so all counts together cannot pass the length of the input. That
    /// bounds what size hints make nested collections reserve.
    unclaimed: u64,
}

impl<'a, 'de, S: Source<'de>> Reader<'a, S> {
    #[inline]
    pub(super) fn new(source: S, droppable: &'a [Droppable], room: usize) -> Self {
        Self {
            unclaimed: source.remaining(),
            source,
            droppable,
            census: None,
            sieve: None,
            pass: None,
            findings: Findings::default(),
            room,
            may_ignore: false,
            depth: 0,
        }
    }

    /// Makes `bytes` the next of a stream.
    pub(super) fn put_back(&mut self, bytes: &[u8]) {
        self.unclaimed += bytes.len() as u64;
        self.source.put_back(bytes);
    }

    /// The next head. After a [`Head::Blob`], call [`Self::blob`].
    pub(super) fn head(&mut self) -> Result<Head> {
        let window = self.source.window()?;
        let mut rest = window;
        let head = wire::parse(&mut rest)?;
        let len = window.len() - rest.len();
        self.source.advance(len);
        if let Head::Seq(Some(count)) | Head::Map(Some(count)) = head {
            let left = self.unclaimed.checked_sub(count.into());
            self.unclaimed = left.ok_or_else(Error::truncated)?;
        }
        if !matches!(head, Head::Blob(..)) {
            self.count(head);
        }
        Ok(head)
    }

    /// Consumes the next head if `parser`, one of [`wire::quick`], knows it.
    #[inline]
    pub(super) fn quick(
        &mut self,
        parser: impl Fn(&[u8]) -> Option<(u64, usize)>,
    ) -> Result<Option<u64>> {
        let parsed = parser(self.source.window()?);
        Ok(parsed.map(|(number, len)| {
            self.source.advance(len);
            number
        }))
    }

    /// Shows the census a head that was consumed.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn count(&mut self, head: Head) {
        if S::STREAMED
            && let Some(census) = &mut self.census
        {
            census.head(head);
        }
    }

    /// The bytes of a blob. It is `hidden` if, as a key, its entry could be discarded unseen.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn blob(&mut self, kind: Blob, len: u64, hidden: bool) -> Result<Chunk<'de, '_>> {
        let chunk = self.source.chunk(len)?;
        if S::STREAMED
            && let Some(census) = &mut self.census
        {
            census.count_blob(kind, &chunk, hidden);
        }
        Ok(chunk)
    }

    /// Consumes `head`, whose bytes are `bytes`, if it comes next.
    #[inline]
    pub(super) fn eat<const N: usize>(&mut self, bytes: [u8; N], head: Head) -> Result<bool> {
        let found = self.source.window()?.first_chunk() == Some(&bytes);
        if found {
            self.source.advance(N);
            self.count(head);
        }
        Ok(found)
    }

    /// Whether a container has another item, given how many it has `left` if it is counted.
    #[inline]
    pub(super) fn more(&mut self, left: &mut Option<u32>) -> Result<bool> {
        match left {
            Some(0) => Ok(false),
            Some(left) => {
                *left -= 1;
                Ok(true)
            }
            None => {
                let ended = self.eat(wire::END, Head::End)?;
                *left = ended.then_some(0);
                Ok(!ended)
            }
        }
    }

    /// Runs `body` one level down.
    #[inline]
    pub(super) fn nested<R>(&mut self, body: impl FnOnce(&mut Self) -> Result<R>) -> Result<R> {
        self.depth += 1;
        let result = stack::descend(self.depth, stack::READ_DEPTH, || body(self));
        self.depth -= 1;
        result
    }

    /// Passes over a value that the user agreed to lose. The census sees it as empty.
    pub(super) fn discard(&mut self) -> Result<()> {
        let census = self.census.take();
        let result = self.skip();
        self.census = census;
        self.count(Head::Unit);
        result
    }

    /// Passes over one value.
    pub(super) fn skip(&mut self) -> Result<()> {
        let head = self.head()?;
        self.skip_after(head)
    }

    /// Passes over the rest of the value that starts with `head`.
    pub(super) fn skip_after(&mut self, head: Head) -> Result<()> {
        let (mut left, values_per_item) = match head {
            Head::End => return Err(stray_end()),
            Head::Blob(kind, len) => return self.blob(kind, len, false).map(drop),
            Head::Some => (Some(1), 1),
            Head::Seq(count) => (count, 1),
            Head::Map(count) => (count, 2),
            _ => return Ok(()),
        };
        self.nested(|reader| {
            while reader.more(&mut left)? {
                (0..values_per_item).try_for_each(|_| reader.skip())?;
            }
            Ok(())
        })
    }
}

#[cold]
pub(super) fn stray_end() -> Error {
    Error::invalid("an end mark stands where a value should")
}
