//! Why an image was not written or not used.

use std::io;
use std::path::{Path, PathBuf};

use pronto_alloc::CaptureError;

use super::Malformed;

/// Why an image was not written or not used. None of these means that data was lost.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This target or program has no heaps.
    #[error("images need x86-64 Linux, and pronto::Allocator as the global allocator")]
    Unsupported,
    /// A file of the image is not there.
    #[error("the image file {} is missing", .0.display())]
    Missing(PathBuf),
    /// Another executable wrote the image.
    #[error("the image was written by another build of the program")]
    OtherBuild,
    /// Something is mapped where the image belongs.
    #[error("the image's address is taken in this process")]
    AddressTaken,
    /// The heap could not be mapped.
    #[error("there is no room in memory for the image: {0}")]
    NoMemory(io::Error),
    /// A file is not what was written.
    #[error("the image file {} is damaged: {why}", path.display())]
    Damaged {
        /// The file.
        path: PathBuf,
        /// What is wrong with it.
        why: Malformed,
    },
    /// A process left its marker and never took it back.
    #[error("a process died while it was loading this image")]
    DiedLoading,
    /// A process that had loaded this image, or one that it descends from, died of a memory error.
    #[error("a process crashed after it had loaded this image, or one before it")]
    Crashed,
    /// Such a crash would go unnoticed.
    #[error("a crash after loading the image could not be noticed: {0}")]
    Unwatched(io::Error),
    /// The state that should be saved is not in the heap.
    #[error("the state is outside its heap")]
    RootOutside,
    /// A scan could not rule out that the state owns memory outside the heap.
    #[error("a word in the heap might point outside it")]
    Doubtful,
    /// The heap could not be captured.
    #[error(transparent)]
    Capture(#[from] CaptureError),
    /// The disk refused.
    #[error("cannot use {} for an image: {cause}", path.display())]
    Io {
        /// The file or folder.
        path: PathBuf,
        /// The disk's answer.
        cause: io::Error,
    },
}

impl Error {
    /// Whether a later attempt may well succeed, with nothing mended meanwhile.
    pub fn is_passing(&self) -> bool {
        use CaptureError::{Busy, Fork, MappingLimit, Stalled};
        matches!(self, Self::Capture(Busy | Fork(_) | Stalled | MappingLimit))
    }

    pub(super) fn io(path: &Path) -> impl Fn(io::Error) -> Self {
        |cause| match cause.kind() {
            io::ErrorKind::NotFound => Self::Missing(path.to_owned()),
            _ => Self::Io {
                path: path.to_owned(),
                cause,
            },
        }
    }
}
