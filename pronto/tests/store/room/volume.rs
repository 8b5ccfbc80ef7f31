//! Small volumes: a budget anywhere, and a real tmpfs and ext4 where this user may mount them.

use std::ffi::CString;
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use pronto::prelude::*;
use pronto::{Options, Result};
use pronto_testkit::{TempDir, temp_dir, total_size};

use super::MB;

/// Gives this thread, and whatever it starts, mounts of its own. They end with it.
pub fn may_mount() -> bool {
    let (none, private) = (std::ptr::null(), libc::MS_REC | libc::MS_PRIVATE);
    // SAFETY: the path is a valid string, and the others may be null for this kind of call.
    unsafe {
        libc::unshare(libc::CLONE_NEWNS) == 0
            && libc::mount(none, c"/".as_ptr(), none, private, none.cast()) == 0
    }
}

/// Runs a system's tool, and returns whether it is there and succeeded.
pub fn run(tool: &str, options: &[&str], paths: &[&Path]) -> bool {
    let output = Command::new(tool).args(options).args(paths).output();
    output.is_ok_and(|output| output.status.success())
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Budget,
    Tmpfs,
    Ext4,
}

pub struct Volume {
    pub kind: Kind,
    /// What was free at first.
    pub size: u64,
    dir: TempDir,
}

/// Runs `test` on each kind of volume that can be had, with `size` bytes free.
pub fn on_each(size: u64, test: impl Fn(&mut Volume)) {
    for kind in [Kind::Budget, Kind::Tmpfs, Kind::Ext4] {
        match Volume::new(kind, size) {
            Some(mut volume) => {
                println!("on {kind:?}");
                test(&mut volume);
            }
            None => println!("no {kind:?} can be mounted here"),
        }
    }
}

impl Volume {
    pub fn new(kind: Kind, size: u64) -> Option<Self> {
        let dir = temp_dir();
        let (image, volume) = (dir.path().join("image"), Self { kind, size, dir });
        let top = volume.top();
        std::fs::create_dir(&top).unwrap();
        let is_there = match kind {
            Kind::Budget => true,
            _ if !may_mount() => false,
            Kind::Tmpfs => {
                let size = format!("size={size}");
                run("mount", &["-t", "tmpfs", "-o", &size, "tmpfs"], &[&top])
            }
            Kind::Ext4 => {
                let file = File::create(&image).unwrap();
                file.set_len(size + size / 4 + 16 * MB).unwrap();
                run("mkfs.ext4", &["-q", "-m0", "-b4096"], &[&image])
                    && run("mount", &["-o", "loop"], &[&image, &top])
            }
        };
        if is_there && kind == Kind::Ext4 {
            volume.take_all_but(size, "surplus");
        }
        is_there.then_some(volume)
    }

    fn top(&self) -> PathBuf {
        self.dir.path().join("top")
    }

    pub fn path(&self) -> PathBuf {
        self.top().join("store")
    }

    pub fn budget(&self) -> Option<u64> {
        (self.kind == Kind::Budget).then_some(self.size)
    }

    pub fn open(&self) -> Store {
        open(Store::options(), self.path(), self.budget()).unwrap()
    }

    fn take_all_but(&self, bytes: u64, name: &str) -> File {
        let (room, file) = (rustix::fs::statvfs(self.top()), self.top().join(name));
        let (room, file) = (room.unwrap(), File::create(file).unwrap());
        let most = (room.f_bavail * room.f_frsize).saturating_sub(bytes);
        if most > 0 {
            rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, most).unwrap();
        }
        file
    }

    /// Lets someone else take every byte that is free. A budget shrinks at the next opening.
    pub fn fill(&mut self) {
        match self.kind {
            Kind::Budget => self.size = total_size(self.path()),
            kind => {
                // A large filler would cost as much memory.
                let room = rustix::fs::statvfs(self.top()).unwrap();
                if kind == Kind::Tmpfs && room.f_bavail * room.f_frsize > 64 * MB {
                    let size = (room.f_blocks - room.f_bfree) * room.f_frsize + 8 * MB;
                    let options = format!("remount,size={size}");
                    assert!(run("mount", &["-o", &options], &[&self.top()]));
                }
                let mut file = self.take_all_but(MB, "filler");
                std::io::Seek::seek(&mut file, std::io::SeekFrom::End(0)).unwrap();
                while file.write_all(&[1; 4096]).is_ok() {}
            }
        }
    }

    /// Undoes [`Volume::fill`] on a volume that had `size`.
    pub fn clear(&mut self, size: u64) {
        self.size = size;
        _ = std::fs::remove_file(self.top().join("filler"));
        rustix::fs::syncfs(File::open(self.top()).unwrap()).unwrap();
    }
}

pub fn open(options: Options, path: impl AsRef<Path>, budget: Option<u64>) -> Result<Store> {
    budget
        .into_iter()
        .fold(options, Options::disk_budget)
        .open(path)
}

impl Drop for Volume {
    fn drop(&mut self) {
        if self.kind != Kind::Budget {
            let top = CString::new(self.top().as_os_str().as_bytes()).unwrap();
            // SAFETY: the path is a valid string.
            unsafe { libc::umount2(top.as_ptr(), libc::MNT_DETACH) };
        }
    }
}
