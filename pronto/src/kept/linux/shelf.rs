//! The kept builds in a store's folder, and the checks that come before one is run.
//!
//! Each is a folder whose name says what the executable holds, with that one file in it. The file's
//! name is a *seal*: a hash of the folder's name, and of the inode numbers and birth times of the
//! store, the folder and the file. The kernel chooses those, so no copy or archive has the right
//! seal. All of it is in names because a file can be overwritten and keep its identity, while
//! another name means another folder, born later.

use std::ffi::CStr;
use std::os::fd::AsRawFd;
use std::{fs, io};

use pronto_files::layout::KEPT_BUILD as PREFIX;
use rustix::fs::{
    AtFlags, Dir, Mode, OFlags, StatVfsMountFlags, Statx, StatxFlags, fstatfs, fstatvfs, linkat,
    mkdirat, openat, renameat, statx,
};
use rustix::process::geteuid;

use super::entry::DESCRIPTORS;
use super::{elf, program};
use crate::kept::Miss;

/// The name of a file that has no seal yet.
const DRAFT: &str = "draft";
/// Each entry that is looked at would be a forger's guess at a seal.
const MOST_TRIED: usize = 4;

/// What an executable holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Content {
    pub family: u32,
    pub size: u64,
    /// How many of its first bytes `hash` covers.
    pub hashed: u64,
    pub hash: blake3::Hash,
}

impl Content {
    pub fn is_whole(self) -> bool {
        self.hashed == self.size
    }
}

/// One kept build, or the remains of one.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub name: String,
    pub content: Content,
    /// Whether the file is Pronto's own copy, and not a link to the program.
    pub is_copy: bool,
}

impl Entry {
    fn new(content: Content, is_copy: bool) -> Self {
        let Content {
            family,
            size,
            hashed,
            hash,
        } = content;
        let (kind, unique) = (
            if is_copy { "copy" } else { "link" },
            pronto_files::entropy::word() as u32,
        );
        Self {
            name: format!("{PREFIX}{family:08x}-{kind}-{size}-{hashed}-{hash}-{unique:08x}"),
            content,
            is_copy,
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        let mut parts = name.strip_prefix(PREFIX)?.split('-');
        let family = u32::from_str_radix(parts.next()?, 16).ok()?;
        let is_copy = parts.next()? == "copy";
        let content = Content {
            family,
            size: parts.next()?.parse().ok()?,
            hashed: parts.next()?.parse().ok()?,
            hash: parts.next()?.parse().ok()?,
        };
        let name = name.to_owned();
        Some(Self {
            name,
            content,
            is_copy,
        })
    }
}

/// Why an entry is not to be run.
pub enum Flaw {
    Rule(&'static str),
    Io(io::Error),
}

impl<E: Into<io::Error>> From<E> for Flaw {
    fn from(error: E) -> Self {
        Self::Io(error.into())
    }
}

impl Flaw {
    pub fn into_io(self) -> io::Error {
        match self {
            Self::Rule(rule) => io::Error::other(rule),
            Self::Io(error) => error,
        }
    }
}

fn require(holds: bool, otherwise: &'static str) -> Result<(), Flaw> {
    holds.then_some(()).ok_or(Flaw::Rule(otherwise))
}

/// An open store's folder.
pub struct Shelf(pub fs::File);

impl Shelf {
    /// Whether a build that is kept here could be run.
    pub fn is_usable(&self) -> bool {
        self.check_mount().is_ok() && self.has_births()
    }

    fn check_mount(&self) -> Result<(), Flaw> {
        let flags = fstatvfs(&self.0)?.f_flag;
        require(
            !flags.contains(StatVfsMountFlags::NOEXEC),
            "the store is on a noexec mount",
        )
    }

    /// Whether the kernel records owners and birth times here, and lets no program set the latter.
    fn has_births(&self) -> bool {
        const KINDS: [u32; 10] = [
            0x0000_ef53, // ext4
            0x5846_5342, // XFS
            0x9123_683e, // Btrfs
            0x2fc1_2fc1, // ZFS
            0xf2f5_2010, // F2FS
            0xca45_1a4e, // bcachefs
            0x794c_7630, // overlayfs
            0x0102_1994, // tmpfs
            0x00c3_6400, // CephFS
            0x0000_6969, // NFS
        ];
        fstatfs(&self.0).is_ok_and(|found| KINDS.contains(&(found.f_type as u32)))
            && status(&self.0).is_ok_and(|store| has_birth(&store))
    }

    pub fn is_fit_file(owner: u32, mode: u32) -> bool {
        let forbidden = libc::S_ISUID | libc::S_ISGID | libc::S_IWOTH;
        owner == geteuid().as_raw() && mode & libc::S_IFMT == libc::S_IFREG && mode & forbidden == 0
    }

    /// Its entries, the most dependable first.
    pub fn entries(&self) -> io::Result<Vec<Entry>> {
        let mut entries: Vec<_> = names(&self.0)?
            .iter()
            .filter_map(|it| Entry::named(it))
            .collect();
        entries.sort_by_key(|it| (!it.is_copy, !it.content.is_whole()));
        Ok(entries)
    }

    /// Adds a hard link to `file`.
    pub fn link(&self, file: &fs::File, content: Content, is_copy: bool) -> io::Result<Entry> {
        let path = format!("{DESCRIPTORS}{}", file.as_raw_fd());
        self.add(Entry::new(content, is_copy), |folder| {
            Ok(linkat(
                folder,
                path,
                folder,
                DRAFT,
                AtFlags::SYMLINK_FOLLOW,
            )?)
        })
    }

    /// Adds a hard link to `file`, with no seal: only a program that trusts this store will run it.
    pub fn link_unsealed(&self, entry: &Entry, file: &fs::File) -> io::Result<()> {
        mkdirat(&self.0, &entry.name, Mode::RWXU)?;
        let folder = open(&self.0, &entry.name, OFlags::DIRECTORY)?;
        let path = format!("{DESCRIPTORS}{}", file.as_raw_fd());
        linkat(&folder, path, &folder, "unsealed", AtFlags::SYMLINK_FOLLOW)?;
        self.sync(entry)
    }

    /// Adds a file that `fill` writes.
    pub fn copy(
        &self,
        content: Content,
        fill: impl FnOnce(&fs::File) -> io::Result<()>,
    ) -> io::Result<Entry> {
        self.add(Entry::new(content, true), |folder| {
            let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
            fill(&openat(folder, DRAFT, flags, Mode::RUSR | Mode::XUSR)?.into())
        })
    }

    fn add(
        &self,
        entry: Entry,
        draft: impl FnOnce(&fs::File) -> io::Result<()>,
    ) -> io::Result<Entry> {
        mkdirat(&self.0, &entry.name, Mode::RWXU)?;
        let sealed = open(&self.0, &entry.name, OFlags::DIRECTORY).and_then(|folder| {
            draft(&folder)?;
            let file = open(&folder, DRAFT, OFlags::empty())?;
            let seal = self.seal(&entry, &status(&folder)?, &status(&file)?)?;
            Ok(renameat(&folder, DRAFT, &folder, seal)?)
        });
        sealed.inspect_err(|_| self.remove(&entry)).map(|()| entry)
    }

    /// Deletes an entry of this user's. Only space is at stake if that fails.
    pub fn remove(&self, entry: &Entry) {
        let removed = open(&self.0, &entry.name, OFlags::DIRECTORY).and_then(|folder| {
            for name in names(&folder)? {
                rustix::fs::unlinkat(&folder, name, AtFlags::empty())?;
            }
            Ok(rustix::fs::unlinkat(
                &self.0,
                &entry.name,
                AtFlags::REMOVEDIR,
            )?)
        });
        if let Err(error) = removed {
            tracing::debug!(name = entry.name, %error, "could not delete a kept build");
        }
    }

    /// Makes the names of an entry survive a power cut.
    pub fn sync(&self, entry: &Entry) -> io::Result<()> {
        open(&self.0, &entry.name, OFlags::DIRECTORY)?.sync_all()?;
        self.0.sync_all()
    }

    fn seal(&self, entry: &Entry, folder: &Statx, file: &Statx) -> io::Result<String> {
        let mut seal = blake3::Hasher::new();
        seal.update(entry.name.as_bytes());
        for it in [&status(&self.0)?, folder, file] {
            if !has_birth(it) {
                return Err(io::ErrorKind::Unsupported.into());
            }
            seal.update(&it.stx_ino.to_le_bytes());
            seal.update(&it.stx_btime.tv_sec.to_le_bytes());
            seal.update(&it.stx_btime.tv_nsec.to_le_bytes());
        }
        // A group may write to it only if it could write to the program anyway.
        seal.update(&(u32::from(file.stx_mode) & libc::S_IWGRP).to_le_bytes());
        if !entry.content.is_whole() {
            seal.update(&file.stx_mtime.tv_sec.to_le_bytes());
            seal.update(&file.stx_mtime.tv_nsec.to_le_bytes());
        }
        Ok(seal.finalize().to_string())
    }

    /// Opens the file of `entry`, and checks all but its hash. `is_trusted` waives the seal alone.
    pub fn open(&self, entry: &Entry, is_trusted: bool) -> Result<fs::File, Flaw> {
        let folder = open(&self.0, &entry.name, OFlags::DIRECTORY)?;
        let [name] = &names(&folder)?[..] else {
            return Err(Flaw::Rule("its folder does not hold exactly one file"));
        };
        require(name != DRAFT, "the store had not finished copying it")?;
        let file = open(&folder, name, OFlags::empty())?;
        let (around, it) = (status(&folder)?, status(&file)?);
        let user = geteuid().as_raw();
        require(
            around.stx_uid == user && it.stx_uid == user,
            "it belongs to another user",
        )?;
        let is_private = u32::from(around.stx_mode) & (libc::S_IWGRP | libc::S_IWOTH) == 0;
        require(
            is_private && Self::is_fit_file(it.stx_uid, it.stx_mode.into()),
            "others may write to it, or it is not a plain executable",
        )?;
        require(it.stx_size == entry.content.size, CHANGED)?;
        require(
            is_trusted || self.has_births() && self.seal(entry, &around, &it)? == *name,
            "it is not the very file that this store kept, as in a store that was copied, unpacked or \
             restored; trust_kept_builds(true) vouches for it",
        )?;
        Ok(file)
    }

    /// The executable of `family`, if every rule allows it to be run. Only this descriptor may be.
    pub fn fetch(&self, family: u32, is_trusted: bool) -> Result<fs::File, Miss> {
        let search = || {
            require(
                !elf::is_privileged(),
                "this program is set-uid, or otherwise privileged",
            )?;
            self.check_mount()?;
            let mut first_flaw = None;
            let entries = self.entries()?;
            for entry in entries
                .iter()
                .filter(|it| it.content.family == family)
                .take(MOST_TRIED)
            {
                let opened = self.open(entry, is_trusted);
                match opened
                    .and_then(|file| check_hash(&file, entry.content, || Ok(())).map(|()| file))
                {
                    Ok(file) => return Ok(file),
                    Err(flaw) => _ = first_flaw.get_or_insert(flaw),
                }
            }
            Err(first_flaw.unwrap_or(Flaw::Rule("the store does not have it")))
        };
        search().map_err(|flaw| match flaw {
            Flaw::Rule(rule) => Miss::Unavailable(rule.to_owned()),
            Flaw::Io(error) => Miss::cannot("be opened", &error),
        })
    }
}

const CHANGED: &str = "its file has been changed";

pub fn check_hash(
    file: &fs::File,
    content: Content,
    goes_on: impl Fn() -> io::Result<()>,
) -> Result<(), Flaw> {
    let hash = program::hash(&mut blake3::Hasher::new(), file, content.hashed, goes_on)?;
    require(hash == content.hash, CHANGED)
}

/// Follows no link, and waits for no pipe.
fn open(folder: &fs::File, name: &str, flags: OFlags) -> io::Result<fs::File> {
    let flags = flags | OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
    Ok(openat(folder, name, flags, Mode::empty())?.into())
}

fn names(folder: &fs::File) -> io::Result<Vec<String>> {
    let text = |name: &CStr| name.to_string_lossy().into_owned();
    let all = Dir::read_from(folder)?.map(|entry| Ok(text(entry?.file_name())));
    all.filter(|name| !matches!(name.as_deref(), Ok("." | "..")))
        .collect()
}

fn status(file: &fs::File) -> io::Result<Statx> {
    let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
    Ok(statx(file, "", AtFlags::EMPTY_PATH, wanted)?)
}

fn has_birth(file: &Statx) -> bool {
    file.stx_mask & StatxFlags::BTIME.bits() != 0 && file.stx_btime.tv_sec != 0
}
