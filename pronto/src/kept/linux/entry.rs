//! The way into a kept build, before its `main`.
//!
//! A process is *summoned* if [`VARIABLE`] is set and its stdin is a packet socket, which no shell,
//! terminal or environment can arrange. Any other goes on to `main`. A summoned one never does. It
//! serves only its own parent, of the same user, which executed it by descriptor, and only if it
//! has gained no rights by that. It writes no file, and no address comes from outside.

#![allow(unsafe_code)]

use std::os::fd::{AsFd, AsRawFd, FromRawFd, OwnedFd};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, io, ptr};

use pronto_files::journal::Folder;
use pronto_files::storage::{Disk, OsDisk};

use super::elf::{self, Constructor, Executable};
use crate::kept::wire::{Channel, Reply, Request};
use crate::kept::{Served, Service};

pub const VARIABLE: &std::ffi::CStr = c"PRONTO_KEPT_BUILD";
/// What precedes a descriptor's number in a path to its file.
pub const DESCRIPTORS: &str = "/proc/self/fd/";

#[used]
#[unsafe(link_section = ".init_array")]
static HOOK: Constructor = before_main;
/// Its address is also what an [`Offer`] is known by.
static HAS_RUN: AtomicBool = AtomicBool::new(false);

/// Whether this executable passes through here when it starts. If not, running it would run `main`.
pub fn is_open() -> bool {
    std::hint::black_box(&HOOK);
    HAS_RUN.load(Relaxed)
}

/// A service among the executable's constants. No list could hold them, as a generic type has one
/// for each use, so they are found by their first two words.
#[repr(C)]
struct Offer {
    anchor: &'static AtomicBool,
    magic: u64,
    service: Service,
}

const MAGIC: u64 = 0x9d4f_61c3_7be2_08a5;

/// Makes the service of `S` a part of the executable.
pub fn offer<S: Served>() {
    std::hint::black_box(
        const {
            &Offer {
                anchor: &HAS_RUN,
                magic: MAGIC,
                service: S::SERVICE,
            }
        },
    );
}

fn find(executable: Executable, mark: u64) -> Option<&'static Service> {
    let anchor = ptr::from_ref(&HAS_RUN).addr();
    // SAFETY: it is used on aligned words of mapped segments, by the only thread of Pronto's.
    let word = |at: usize| unsafe { ptr::with_exposed_provenance::<usize>(at).read_volatile() };
    // Constants share a segment with code only under old linkers, so those come last.
    let segments = (executable.segments_with(libc::PF_R, libc::PF_X))
        .chain(executable.segments_with(libc::PF_R | libc::PF_X, 0));
    segments
        .flat_map(|it| {
            (it.start.next_multiple_of(8)..=it.end.saturating_sub(size_of::<Offer>())).step_by(8)
        })
        .filter(|&at| word(at) == anchor && word(at + 8) as u64 == MAGIC)
        // SAFETY: only an offer has that private address in front of that number.
        .map(|at| unsafe { &(*ptr::with_exposed_provenance::<Offer>(at)).service })
        .find(|service| (service.mark)() == Some(mark))
}

extern "C" fn before_main(argc: usize, argv: usize, envp: usize) {
    HAS_RUN.store(true, Relaxed);
    // SAFETY: the name is a string, and only whether there is a value is looked at.
    let is_asked = unsafe { !libc::getenv(VARIABLE.as_ptr()).is_null() };
    if !is_asked || stdin_option(libc::SO_TYPE, 0) != Some(libc::SOCK_SEQPACKET) {
        return;
    }
    // A library that is loaded later must leave its host alone.
    let Some(executable) = Executable::with_this_code() else {
        return;
    };
    let served = is_rightly_summoned()
        && std::panic::catch_unwind(|| serve(executable, [argc, argv, envp]).is_ok())
            .is_ok_and(|it| it);
    // SAFETY: it ends the process, and runs none of the program's handlers.
    unsafe { libc::_exit(i32::from(!served)) }
}

/// A setting of the socket that is stdin. `V` holds only numbers.
fn stdin_option<V: Copy>(name: libc::c_int, mut value: V) -> Option<V> {
    let (out, mut len) = ((&raw mut value).cast(), size_of::<V>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` bytes.
    (unsafe { libc::getsockopt(0, libc::SOL_SOCKET, name, out, &mut len) } == 0).then_some(value)
}

fn is_rightly_summoned() -> bool {
    let (pid, uid, gid) = (0, 0, 0);
    let Some(peer) = stdin_option(libc::SO_PEERCRED, libc::ucred { pid, uid, gid }) else {
        return false;
    };
    // SAFETY: these calls take and return only numbers. The parent is looked at after the request
    // to die with it, so that its death cannot fall between the two.
    let is_parent = unsafe {
        libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL as libc::c_ulong);
        peer.pid == libc::getppid() && peer.uid == libc::geteuid()
    };
    is_parent && !elf::is_privileged() && elf::started_as().starts_with(DESCRIPTORS.as_bytes())
}

/// Stdin is the channel, stdout the object's folder, and stderr leads nowhere.
fn serve(executable: Executable, [argc, argv, envp]: [usize; 3]) -> io::Result<()> {
    let channel = Channel(io::stdin().as_fd().try_clone_to_owned()?.into());
    let folder = fs::File::from(io::stdout().as_fd().try_clone_to_owned()?);
    // SAFETY: the descriptors stay open, on another file. No handler is replaced but the default.
    unsafe {
        libc::signal(libc::SIGPIPE, libc::SIG_IGN);
        if libc::dup2(2, 0) < 0 || libc::dup2(2, 1) < 0 {
            return Err(io::Error::last_os_error());
        }
    }
    // Operations may count on them, as on a registry of types.
    let is_this = |it: &&Constructor| ptr::fn_addr_eq(**it, HOOK);
    let constructors = executable.constructors().iter().flatten();
    for constructor in constructors.skip_while(|it| !is_this(it)).skip(1) {
        constructor(argc, argv, envp);
    }
    let request: Request = channel.receive()?;
    let Some(service) = find(executable, request.mark) else {
        return channel.send(&Reply::Failed {
            reason: "it does not have the object's type".to_owned(),
            may_pass: false,
        });
    };
    let path = PathBuf::from(format!("{DESCRIPTORS}{}", folder.as_raw_fd()));
    let folder = Folder {
        disk: Arc::new(OsDisk).enter(&path)?,
        path,
        object: request.object.clone(),
    };
    (service.serve)(&folder, &request, &channel)
}

/// The parent's end of a channel, and the stdin of the child.
pub fn channel() -> io::Result<(Channel, OwnedFd)> {
    let (kind, mut ends) = (libc::SOCK_SEQPACKET | libc::SOCK_CLOEXEC, [0; 2]);
    // SAFETY: the call fills in two new descriptors, which nothing else owns.
    let [ours, theirs] = unsafe {
        if libc::socketpair(libc::AF_UNIX, kind, 0, ends.as_mut_ptr()) < 0 {
            return Err(io::Error::last_os_error());
        }
        ends.map(|end| OwnedFd::from_raw_fd(end))
    };
    Ok((Channel(ours.into()), theirs))
}

/// Has `hook` run when the process exits in an orderly way.
pub fn at_exit(hook: extern "C" fn()) {
    // SAFETY: the hook is a safe function of this executable, which stays mapped.
    unsafe { libc::atexit(hook) };
}
