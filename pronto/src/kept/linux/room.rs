//! The room that kept builds take. It is only lent: the data comes first.

use std::io;

use super::keeper::{Keeper, note};
use super::program;

/// A build may take one part in this many of the space that no checkpoint needs.
const SHARE_OF_ROOM: u64 = 8;

impl Keeper {
    /// Whether there is room for a build of `size` bytes.
    pub(super) fn has_room(&self, size: u64) -> io::Result<bool> {
        let layout = &self.layout;
        let room = layout.disk.room(&layout.path)?;
        let open = room.free.saturating_sub(self.runtime.reserve.kept());
        let has_room = size <= room.largest_file.min(open / SHARE_OF_ROOM);
        if !has_room {
            tracing::warn!(path = ?layout.path, "no room to keep this build");
        }
        Ok(has_room)
    }

    /// Charges the store's budget for its builds, and for `coming` bytes more. A link counts in full,
    /// as it does for `du`.
    pub(super) fn account(&self, coming: u64) {
        if self.runtime.options.disk_budget.is_some()
            && let Ok(entries) = self.shelf().and_then(|shelf| shelf.entries())
        {
            let sizes = entries.iter().map(|it| it.content.size);
            let total = sizes.fold(coming, u64::saturating_add);
            self.layout.disk.set_aside(total);
        }
    }

    /// Deletes this build if that frees room, and keeps it no more while the store is open.
    pub fn give_room(&self) {
        let has_budget = self.runtime.options.disk_budget.is_some();
        self.give_up();
        note(self.shelf().and_then(|shelf| {
            for entry in shelf.entries()? {
                let is_ours = Some(entry.content.family) == program::current_family();
                if is_ours && (entry.is_copy || has_budget) {
                    tracing::warn!(path = ?self.layout.path, "this build's room is needed");
                    shelf.remove(&entry);
                }
            }
            Ok(())
        }));
        self.account(0);
    }
}
