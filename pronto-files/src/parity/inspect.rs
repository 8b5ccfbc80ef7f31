//! Checking a data file against its sidecar, one stripe at a time, without changing either.

use std::io;
use std::ops::Range;

use super::header::{Header, Pages};
use super::layout::{CHUNK, Stripe};
use super::record::{Record, Verdict};
use super::{Coverage, Patch, blocks};
use crate::storage::File;

/// How often a writer may overtake a reader of the header and its slot.
const ATTEMPTS: usize = 1000;

/// What [`inspect`] found.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Findings {
    /// What the sidecar covers, or `None` if it has no readable header.
    pub coverage: Option<Coverage>,
    /// Verified repairs of the data, sorted and disjoint.
    pub patches: Vec<Patch>,
    /// Covered bytes that are damaged beyond repair, sorted and disjoint. Bytes that are present
    /// but whose checksums are lost are not among them.
    pub lost: Vec<Range<u64>>,
    /// Whether the sidecar is missing or damaged, and so should be written anew.
    pub sidecar_damaged: bool,
}

/// Checks the covered part of `data` and works out its repairs. A file that is missing is `None`.
///
/// It is safe beside a writer that extends the sidecar. `throttle` is told the number of bytes
/// after each stripe that was read, and may sleep.
pub fn inspect(
    data: Option<&dyn File>,
    sidecar: Option<&dyn File>,
    salt: u64,
    throttle: &mut dyn FnMut(u64),
) -> io::Result<Findings> {
    let head = sidecar.map_or(Ok(None), |sidecar| Head::read(sidecar, salt))?;
    let (
        Some(sidecar),
        Some(Head {
            header,
            tail,
            damaged,
        }),
    ) = (sidecar, head)
    else {
        return Ok(Findings {
            sidecar_damaged: true,
            ..Findings::default()
        });
    };
    let mut findings = Findings {
        coverage: Some(header.coverage),
        sidecar_damaged: damaged,
        ..Findings::default()
    };
    // No sidecar rebuilds more than its own size, which bounds the work that a header can ask for.
    let reach = data
        .map_or(Ok(0), File::size)?
        .saturating_add(sidecar.size()?);
    let mut buffer = Vec::new();
    for stripe in header.stripes(0) {
        if stripe.start > reach {
            findings.lose(stripe.start..header.tail().start);
            break;
        }
        if stripe.is_full() {
            let record = Record::read(sidecar, header.generation, stripe)?;
            findings.check(data, stripe, &record, &mut buffer)?;
            throttle((stripe.len + stripe.record_len()) as u64);
        }
    }
    if let Some(record) = tail {
        let stripe = header.tail();
        findings.check(data, stripe, &record, &mut buffer)?;
        throttle((stripe.len + stripe.record_len()) as u64);
    }
    Ok(findings)
}

impl Findings {
    fn check(
        &mut self,
        data: Option<&dyn File>,
        stripe: Stripe,
        record: &Record,
        buffer: &mut Vec<u8>,
    ) -> io::Result<()> {
        self.sidecar_damaged |= record.damaged;
        buffer.resize(stripe.data_chunks() * CHUNK, 0);
        buffer[stripe.len..].fill(0);
        let gaps = blocks::read(data, &mut buffer[..stripe.len], stripe.start)?;
        match record.mend(buffer, &gaps.chunks) {
            Verdict::Mended(chunks) => {
                for index in chunks {
                    let Range { start, end } = stripe.chunk_range(index);
                    self.patch(start, &buffer[index * CHUNK..][..(end - start) as usize]);
                }
            }
            Verdict::Lost(chunks) => {
                for index in chunks {
                    self.lose(stripe.chunk_range(index));
                }
            }
        }
        Ok(())
    }

    fn patch(&mut self, offset: u64, bytes: &[u8]) {
        match self.patches.last_mut() {
            Some(last) if last.end() == offset => last.bytes.extend_from_slice(bytes),
            _ => self.patches.push(Patch {
                offset,
                bytes: bytes.to_vec(),
            }),
        }
    }

    fn lose(&mut self, range: Range<u64>) {
        match self.lost.last_mut() {
            Some(last) if last.end == range.start => last.end = range.end,
            _ if range.is_empty() => {}
            _ => self.lost.push(range),
        }
    }
}

/// The parts of a sidecar that a writer reuses, as they were at one moment.
struct Head {
    header: Header,
    tail: Option<Record>,
    damaged: bool,
}

impl Head {
    /// A slot is reused only after a newer header is written. So damage is real, and not a race,
    /// if the header's pages are the same after the slot was read as before.
    fn read(file: &dyn File, salt: u64) -> io::Result<Option<Self>> {
        let mut pages = Pages::read(file, salt)?;
        for _ in 0..ATTEMPTS {
            let Some(header) = pages.newest() else {
                return Ok(None);
            };
            let stripe = Some(header.tail()).filter(|stripe| stripe.len > 0);
            let tail = stripe.map(|stripe| Record::read(file, header.generation, stripe));
            let tail = tail.transpose()?;
            let damaged = pages.is_damaged() || tail.as_ref().is_some_and(|tail| tail.damaged);
            if damaged {
                let before = std::mem::replace(&mut pages, Pages::read(file, salt)?);
                if before != pages {
                    continue;
                }
            }
            return Ok(Some(Self {
                header,
                tail,
                damaged,
            }));
        }
        let message = "the parity file changes faster than it can be read";
        Err(io::Error::new(io::ErrorKind::ResourceBusy, message))
    }
}
