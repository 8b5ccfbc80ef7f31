//! What the tests share: seeds, child processes, and reading a capture.

use std::collections::BTreeMap;
use std::process::{Command, Output};
use std::{env, fs, thread};

use pronto_alloc::{Capture, CaptureError, Heap, PAGE, Piece, Restore, Shape};

pub const MB: usize = 1 << 20;

fn setting(name: &str, default: u64) -> u64 {
    env::var(name).map_or(default, |text| text.parse().expect(name))
}

pub fn seeds() -> impl Iterator<Item = u64> {
    let first = setting("PRONTO_SEED", 1);
    (first..first + setting("PRONTO_ROUNDS", 2)).inspect(|seed| println!("PRONTO_SEED={seed}"))
}

/// A heap whose address no other test wants.
pub fn heap() -> Heap {
    Heap::new(fastrand::u64(..)).unwrap()
}

pub fn inside<T>(heap: &Heap, make: impl FnOnce() -> T) -> T {
    let _scope = heap.enter();
    make()
}

/// Runs `body` in a new process, as the only test there, and returns how that ended.
pub fn in_child(body: impl FnOnce()) -> Output {
    if env::var_os("PRONTO_CHILD").is_some() {
        limit(libc::RLIMIT_CORE as _, 0);
        body();
        std::process::exit(CHILD_FINISHED);
    }
    Command::new(env::current_exe().unwrap())
        .args(["--exact", thread::current().name().unwrap(), "--nocapture"])
        .env("PRONTO_CHILD", "1")
        .output()
        .unwrap()
}

/// Not zero, which is also what a child that ran no test ends with.
const CHILD_FINISHED: i32 = 77;

pub fn alone(body: impl FnOnce()) {
    let output = in_child(body);
    assert_eq!(
        output.status.code(),
        Some(CHILD_FINISHED),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

pub fn limit(resource: u32, value: usize) {
    let limit = libc::rlimit {
        rlim_cur: value as u64,
        rlim_max: value as u64,
    };
    // SAFETY: `limit` is valid.
    assert_eq!(unsafe { libc::setrlimit(resource as _, &limit) }, 0);
}

/// Blocks exactly these signals for this thread.
pub fn set_mask(blocked: &[libc::c_int]) {
    // SAFETY: a zeroed set is a valid empty one, and the old mask is optional.
    unsafe {
        let mut mask = std::mem::zeroed();
        blocked
            .iter()
            .for_each(|&signal| _ = libc::sigaddset(&mut mask, signal));
        libc::pthread_sigmask(libc::SIG_SETMASK, &mask, std::ptr::null_mut());
    }
}

/// A size from `/proc/self/status`, in bytes.
pub fn memory(field: &str) -> usize {
    let status = fs::read_to_string("/proc/self/status").unwrap();
    let line = status.lines().find(|line| line.starts_with(field)).unwrap();
    line.split_whitespace()
        .nth(1)
        .unwrap()
        .parse::<usize>()
        .unwrap()
        * 1024
}

pub fn mappings() -> usize {
    fs::read_to_string("/proc/self/maps")
        .unwrap()
        .lines()
        .count()
}

pub fn is_mapped(address: usize) -> bool {
    // SAFETY: this only asks about the page.
    unsafe { libc::mincore((address / PAGE * PAGE) as *mut _, PAGE, &mut 0) == 0 }
}

/// Maps one page of somebody else's at `address`.
pub fn occupy(address: usize) -> &'static mut u8 {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
    // SAFETY: the mapping replaces nothing and is never unmapped.
    unsafe {
        let page = libc::mmap(
            address as *mut _,
            PAGE,
            libc::PROT_READ | libc::PROT_WRITE,
            flags,
            -1,
            0,
        );
        assert_eq!(page as usize, address);
        &mut *page.cast()
    }
}

/// All of a capture, in memory.
pub struct Picture {
    pub shape: Shape,
    pieces: BTreeMap<usize, Vec<u8>>,
}

impl Picture {
    pub fn read(mut capture: Capture) -> Result<Self, CaptureError> {
        let mut pieces = BTreeMap::new();
        while let Some(piece) = capture.next_piece()? {
            assert!(pieces.insert(piece.address, piece.bytes.to_vec()).is_none());
        }
        Ok(Self {
            shape: capture.shape().clone(),
            pieces,
        })
    }

    pub fn of(heap: &Heap) -> Self {
        Self::read(heap.capture().unwrap()).unwrap()
    }

    pub fn len(&self) -> usize {
        self.pieces.values().map(Vec::len).sum()
    }

    pub fn byte(&self, address: usize) -> u8 {
        let (start, bytes) = self.pieces.range(..=address).next_back().unwrap();
        bytes[address - start]
    }

    pub fn restore(&self) -> Heap {
        let restore = Restore::new(&self.shape).unwrap();
        // SAFETY: one thread writes all pieces of one capture.
        unsafe {
            self.pieces
                .iter()
                .for_each(|(&address, bytes)| restore.write(Piece { address, bytes }));
            restore.finish()
        }
    }
}
