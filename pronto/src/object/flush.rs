//! An object's part in flush on failure.

use super::Core;
use crate::failure::Flush;
use crate::journal::log::Log;
use crate::state::Root;

impl<T: Root> Flush for Core<T> {
    fn flush(&self) {
        self.note(self.log().and_then(Log::sync));
    }
}
