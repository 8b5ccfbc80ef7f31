//! A kept build that is running, as its parent sees it.

use std::ffi::OsStr;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::Duration;
use std::{fs, io};

use pronto_files::journal::Folder;

use super::entry::{self, DESCRIPTORS, VARIABLE};
use super::family;
use super::program::current_family;
use super::shelf::Shelf;
use crate::fork::cpu_time;
use crate::kept::Miss;
use crate::kept::wire::{self, Channel, Reply};
use crate::options::Options;

/// Time is counted in turns, so that a program that was suspended blames nobody.
const TURN: Duration = Duration::from_millis(100);
/// A build that is busy may be silent for this many times as long as one that is not.
const BUSY: u32 = 20;

/// The process. It is killed when this is dropped, or when the thread that started it ends.
pub struct OldBuild {
    process: Child,
    channel: Channel,
    patience: Duration,
}

impl OldBuild {
    /// Starts the build with `mark` on the object in `folder`. It may stand still for `patience`.
    pub fn start(
        folder: &Folder,
        mark: u64,
        options: &Options,
        patience: Duration,
    ) -> Result<Self, Miss> {
        // The calls are of another type in this executable. A copy of a store is treated like any
        // other, although opening it has just put that executable there.
        if Some(family(mark)) == current_family()
            && !options.found_this_build
            && !options.trust_kept_builds
        {
            return Err(Miss::Unavailable("the store had not kept it".to_owned()));
        }
        let open = |path| {
            folder
                .disk
                .descriptor(path)
                .map_err(|it| Miss::cannot("be opened", &it))
        };
        let shelf = Shelf(open(folder.path.parent().unwrap_or(&folder.path))?);
        let program = shelf.fetch(family(mark), options.trust_kept_builds)?;
        let object = open(&folder.path)?;
        let spawn = || {
            pronto_files::storage::plug_standard_descriptors()?;
            let (channel, stdin) = entry::channel()?;
            let nowhere = fs::File::options()
                .read(true)
                .write(true)
                .open("/dev/null")?;
            let process = Command::new(format!("{DESCRIPTORS}{}", program.as_raw_fd()))
                .arg0("pronto-kept-build")
                .env(OsStr::from_bytes(VARIABLE.to_bytes()), "1")
                .stdin(stdin)
                .stdout(object)
                .stderr(nowhere)
                // Ctrl-C is for the program to handle.
                .process_group(0)
                .spawn()?;
            Self::watch(process, channel, patience)
        };
        spawn().map_err(|error| Miss::cannot("be run", &error))
    }

    /// If the store has another build with `mark`, has `copy` make a store of the object's files, and puts
    /// that build in it too.
    pub fn set_aside(
        folder: &Folder,
        mark: u64,
        copy: impl FnOnce() -> Option<PathBuf>,
    ) -> Option<PathBuf> {
        let shelf = |path| folder.disk.descriptor(path).map(Shelf).ok();
        let from = shelf(folder.path.parent()?)?;
        let mut entries = from.entries().ok()?.into_iter().filter(|it| {
            it.content.family == family(mark) && Some(family(mark)) != current_family()
        });
        let (file, entry) = entries.find_map(|it| Some((from.open(&it, true).ok()?, it)))?;
        let store = copy()?;
        let to = folder.disk.descriptor(&store).map(Shelf).ok()?;
        to.link_unsealed(&entry, &file).ok().map(|()| store)
    }

    fn watch(process: Child, channel: Channel, patience: Duration) -> io::Result<Self> {
        let this = Self {
            process,
            channel,
            patience,
        };
        this.channel.0.set_read_timeout(Some(TURN)).map(|()| this)
    }

    /// For sending. A failure shows in what is received next.
    pub fn channel(&self) -> &Channel {
        &self.channel
    }

    pub fn receive(&mut self) -> Result<Reply, Miss> {
        wire::decode(&self.receive_bytes()?).map_err(|error| Miss::cannot("be understood", &error))
    }

    pub fn receive_bytes(&mut self) -> Result<Vec<u8>, Miss> {
        let (mut used, mut still, mut silent) = (None, Duration::ZERO, Duration::ZERO);
        let mut has_ended = false;
        loop {
            match self.channel.packet() {
                Ok(packet) => return Ok(packet),
                // Something that it started may hold its end of the channel.
                Err(error) if error.kind() == io::ErrorKind::WouldBlock && !has_ended => {}
                Err(_) => return Err(self.cause_of_death()),
            }
            has_ended = !matches!(self.process.try_wait(), Ok(None));
            let before = std::mem::replace(&mut used, cpu_time(self.process.id().cast_signed()));
            still = if before.is_some() && before == used {
                still + TURN
            } else {
                Duration::ZERO
            };
            silent += TURN;
            if still > self.patience || silent > self.patience * BUSY {
                let seconds = silent.as_secs();
                return Err(Miss::Interrupted(format!(
                    "it gave no sign for {seconds} s"
                )));
            }
        }
    }

    fn cause_of_death(&mut self) -> Miss {
        use libc::{SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM, SIGXCPU};
        // A process that is exiting keeps the status that it has.
        self.kill();
        match self.process.wait() {
            Ok(status) => match status.signal() {
                Some(SIGHUP | SIGINT | SIGKILL | SIGQUIT | SIGTERM | SIGXCPU) => {
                    Miss::Interrupted(format!("it was stopped ({status})"))
                }
                _ if status.code() == Some(127) => {
                    Miss::Unavailable("a shared library that it needs is missing".to_owned())
                }
                _ => Miss::Unavailable(format!("it ended early ({status})")),
            },
            Err(_) => Miss::Interrupted("it ended early".to_owned()),
        }
    }

    /// The program's own `wait` may have reaped it and freed its number.
    fn kill(&mut self) {
        if matches!(self.process.try_wait(), Ok(None)) {
            _ = self.process.kill();
        }
    }
}

impl Drop for OldBuild {
    fn drop(&mut self) {
        self.kill();
        _ = self.process.wait();
    }
}

#[test]
fn a_build_that_stands_still_or_never_answers_is_given_up_and_killed() {
    for script in ["exec sleep 1000", "while :; do :; done"] {
        let (channel, stdin) = entry::channel().unwrap();
        let process = Command::new("sh").args(["-c", script]).stdin(stdin).spawn();
        let mut build = OldBuild::watch(process.unwrap(), channel, TURN / 4).unwrap();
        let outcome = build.receive();
        assert!(
            matches!(&outcome, Err(Miss::Interrupted(why)) if why.contains("no sign")),
            "{outcome:?}"
        );
        let folder = format!("/proc/{}", build.process.id());
        drop(build);
        assert!(!std::path::Path::new(&folder).exists());
    }
}
