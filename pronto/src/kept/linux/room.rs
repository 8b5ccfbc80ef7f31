//! The room that kept builds take. It is only lent: the data comes first.

use std::io;

use super::keeper::{Keeper, note};
use super::program;
use crate::object::Runtime;

/// A build may take one part in this many of the space that no checkpoint needs.
const SHARE_OF_ROOM: u64 = 8;

impl Keeper {
    /// Whether there is room for a build of `size` bytes.
    pub(super) fn has_room(runtime: &Runtime, size: u64) -> io::Result<bool> {
        let layout = &runtime.keeper.layout;
        let room = layout.disk.room(&layout.path)?;
        let open = room.free.saturating_sub(runtime.volume.reserve.kept());
        let has_room = size <= room.largest_file.min(open / SHARE_OF_ROOM);
        if !has_room {
            tracing::warn!(path = ?layout.path, "no room to keep this build");
        }
        Ok(has_room)
    }

    /// Charges the store's budget for its builds, and for `coming` bytes more. A link counts in full,
    /// as it does for `du`.
    pub(super) fn account(runtime: &Runtime, coming: u64) {
        let this = &runtime.keeper;
        if runtime.options.disk_budget.is_some()
            && let Ok(entries) = this.shelf().and_then(|shelf| shelf.entries())
        {
            let sizes = entries.iter().map(|it| it.content.size);
            let total = sizes.fold(coming, u64::saturating_add);
            this.layout.disk.set_aside(total);
        }
    }

    /// Deletes this build if that frees room, and keeps it no more while the store is open.
    pub fn give_room(runtime: &Runtime) {
        let (this, has_budget) = (&runtime.keeper, runtime.options.disk_budget.is_some());
        this.give_up();
        note(this.shelf().and_then(|shelf| {
            for entry in shelf.entries()? {
                let is_ours = Some(entry.content.family) == program::current_family();
                if is_ours && (entry.is_copy || has_budget) {
                    tracing::warn!(path = ?this.layout.path, "this build's room is needed");
                    shelf.remove(&entry);
                }
            }
            Ok(())
        }));
        Self::account(runtime, 0);
    }
}
