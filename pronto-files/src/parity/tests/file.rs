//! A file that shows tests its cache and its medium apart, and lets them step into every call.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;

use fastrand::Rng;
use parking_lot::Mutex;

use crate::parity::layout::CHUNK;
use crate::storage::{File, Mapping, Pace};

#[derive(Clone, Default)]
pub struct Contents {
    pub cached: Vec<u8>,
    pub durable: Vec<u8>,
    pub dirty: BTreeSet<usize>,
    pub unreadable: Range<u64>,
}

impl Contents {
    /// Puts the first `len` bytes of a cached sector on the medium.
    fn flush(&mut self, sector: usize, len: usize) {
        let range = sector * CHUNK..self.cached.len().min(sector * CHUNK + len);
        self.durable.resize(self.durable.len().max(range.end), 0);
        self.durable[range.clone()].copy_from_slice(&self.cached[range]);
    }

    /// Lands a random share of the dirty sectors, some only in part if `tear`, and drops the rest.
    pub fn scatter(&mut self, rng: &mut Rng, tear: bool) {
        let share = [0.0, 0.1, 0.5, 0.9, 1.0][rng.usize(..5)];
        for sector in std::mem::take(&mut self.dirty) {
            if rng.f64() < share {
                let torn = tear && rng.bool();
                self.flush(sector, if torn { rng.usize(..CHUNK) } else { CHUNK });
            }
        }
    }
}

#[derive(Default)]
pub struct TestFile(pub Mutex<Contents>);

impl TestFile {
    pub fn holding(cached: Vec<u8>) -> Self {
        Self(Mutex::new(Contents {
            cached,
            ..Contents::default()
        }))
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.0.lock().cached.clone()
    }

    /// What a power cut might leave of the file now.
    pub fn after_crash(&self, rng: &mut Rng, tear: bool) -> Self {
        let mut contents = self.0.lock().clone();
        contents.scatter(rng, tear);
        Self::holding(contents.durable)
    }

    /// Inverts every bit of `range` that is in the file.
    pub fn spoil(&self, range: Range<usize>) {
        let cached = &mut self.0.lock().cached;
        cached
            .iter_mut()
            .take(range.end)
            .skip(range.start)
            .for_each(|byte| *byte = !*byte);
    }

    /// Starts an error of 1 to 64 bits at each bit with the chance `rate`.
    pub fn flip(&self, rng: &mut Rng, rate: f64) {
        let cached = &mut self.0.lock().cached;
        let (bits, mut at) = (cached.len() * 8, 0);
        while at < bits {
            at += (-(1.0 - rng.f64()).ln() / rate) as usize;
            for bit in at..bits.min(at + rng.usize(1..=64)) {
                cached[bit / 8] ^= 1 << (bit % 8);
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Call {
    Read,
    Write,
    Sync,
}

/// A file with a hook that runs before each call and may fail it.
pub struct Hooked<'a, H>(pub &'a TestFile, pub Mutex<H>);

pub fn hooked<H: FnMut(Call) -> io::Result<()>>(file: &TestFile, hook: H) -> Hooked<'_, H> {
    Hooked(file, Mutex::new(hook))
}

/// The file with no hook.
pub fn plain(file: &TestFile) -> impl File {
    hooked(file, |_| Ok(()))
}

impl<H: FnMut(Call) -> io::Result<()> + Send> File for Hooked<'_, H> {
    fn size(&self) -> io::Result<u64> {
        Ok(self.0.0.lock().cached.len() as u64)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.1.lock()(Call::Read)?;
        let Contents {
            cached, unreadable, ..
        } = &*self.0.0.lock();
        if offset < unreadable.end && unreadable.start < offset + buffer.len() as u64 {
            return Err(io::Error::from_raw_os_error(libc::EIO));
        }
        io::Read::read(
            &mut cached.get(offset as usize..).unwrap_or_default(),
            buffer,
        )
    }

    fn write_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.1.lock()(Call::Write)?;
        let Contents { cached, dirty, .. } = &mut *self.0.0.lock();
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        cached.resize(cached.len().max(end), 0);
        cached[start..end].copy_from_slice(bytes);
        dirty.extend(start / CHUNK..end.div_ceil(CHUNK));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.1.lock()(Call::Sync)?;
        let mut contents = self.0.0.lock();
        for sector in std::mem::take(&mut contents.dirty) {
            contents.flush(sector, CHUNK);
        }
        Ok(())
    }

    fn truncate(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn allocate(&self, _: u64) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn map(&self, _: usize, _: Pace) -> io::Result<Box<dyn Mapping>> {
        Err(io::ErrorKind::Unsupported.into())
    }
}
