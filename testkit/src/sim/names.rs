//! The names on a simulated disk: those it shows, those it has stored, and the changes between.

use super::state::{FileId, Luck};
use pronto_files::storage::tree::{Change, FolderId, Node, Tree};
use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

#[derive(Clone)]
struct Pending {
    change: Change<FileId>,
    /// A synced change waits here for as long as an unsynced one before it does, to keep the order.
    is_synced: bool,
}

/// `stored` with all of `pending` applied is `current`.
#[derive(Clone, Default)]
pub(super) struct Names {
    pub(super) current: Tree<FileId>,
    stored: Tree<FileId>,
    pending: Vec<Pending>,
}

impl Names {
    pub(super) fn change(&mut self, change: Change<FileId>) {
        self.current.apply(&change);
        self.pending.push(Pending {
            change,
            is_synced: false,
        });
    }

    pub(super) fn sync(&mut self, folder: FolderId) {
        for Pending { change, is_synced } in &mut self.pending {
            *is_synced |= change
                .from
                .iter()
                .chain(&change.to)
                .any(|place| place.folder == folder);
        }
        let settled = self
            .pending
            .iter()
            .take_while(|pending| pending.is_synced)
            .count();
        for Pending { change, .. } in self.pending.drain(..settled) {
            self.stored.apply(&change);
        }
    }

    pub(super) fn after_power_cut(&self, mut luck: Luck<'_>) -> Self {
        let mut tree = self.stored.clone();
        tree.folders = self.current.folders;
        for Pending { change, is_synced } in &self.pending {
            if !is_synced && !luck.keeps() {
                continue;
            }
            // If an earlier change was forgotten, the node may be elsewhere, and another in its place.
            tree.names.retain(|_, node| *node != change.node);
            tree.names
                .extend(change.to.clone().map(|to| (to, change.node.clone())));
        }
        Self {
            current: tree.clone(),
            stored: tree,
            pending: Vec::new(),
        }
    }

    /// The files that have a name, or may have one after a power cut.
    pub(super) fn reachable(&self) -> BTreeSet<FileId> {
        let pending = self.pending.iter().map(|pending| &pending.change.node);
        let files = self
            .stored
            .names
            .values()
            .chain(pending)
            .filter_map(|node| match node {
                Node::File(file) => Some(*file),
                Node::Folder(_) => None,
            });
        files.collect()
    }

    pub(super) fn paths(&self) -> Vec<(PathBuf, FileId)> {
        let mut files = Vec::new();
        self.walk(FolderId::ROOT, Path::new("/"), &mut files);
        files
    }

    fn walk(&self, folder: FolderId, path: &Path, files: &mut Vec<(PathBuf, FileId)>) {
        for (place, node) in self.current.children(folder) {
            match node {
                Node::File(file) => files.push((path.join(&place.name), *file)),
                Node::Folder(child) => self.walk(*child, &path.join(&place.name), files),
            }
        }
    }
}
