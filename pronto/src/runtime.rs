//! What everything in one open store shares.

use std::sync::Arc;

use pronto_files::journal::Reserve;

use crate::background::Background;
use crate::fork::Opener;
use crate::logger::Loggers;
use crate::options::Options;

/// The settings and the threads of one store.
pub struct Runtime {
    /// How the store was opened.
    pub options: Options,
    /// Who opened it.
    pub opener: Opener,
    /// Its logger threads.
    pub loggers: Loggers,
    /// Its background threads.
    pub background: Background,
    /// The room on the disk that its logs leave free.
    pub reserve: Arc<Reserve>,
}
