//! Finds values that can change and that the state reaches by two paths.
//!
//! Serde writes such a value once for each path, so it would come back as two that change apart.
//! Only code written by hand can join them again, and only reading a checkpoint back shows that it does.

use std::collections::HashMap;

use super::shape::{Field, Job};
use super::survey::{can_share, place};
use super::{Inspector, Persistent};

/// The sharing in a state. Two are equal if they have as many extra paths.
#[derive(Clone, Copy, Debug, Default, Eq)]
pub struct Sharing {
    extra_paths: u64,
    /// Where the first of them starts.
    field: Option<Field>,
    is_weak: bool,
}

impl PartialEq for Sharing {
    fn eq(&self, other: &Self) -> bool {
        self.extra_paths == other.extra_paths
    }
}

impl Sharing {
    /// Says what a checkpoint would do to it, if there is any.
    pub fn refusal(&self) -> Option<String> {
        let place = place(self.field);
        let harm = match self.is_weak {
            true => "holds a `Weak`, which would come back from a checkpoint pointing at nothing",
            false => {
                "shares a value that can change, which would come back from a checkpoint as \
                 separate copies"
            }
        };
        (self.extra_paths > 0).then(|| {
            format!(
                "{place} {harm}; keep the value in one place, such as a map or a `Vec`, and refer \
                 to it by its key"
            )
        })
    }
}

/// The sharing that a checkpoint of `state` must bring back, or why it cannot.
///
/// Call it before serialising, which a cycle would hang. It looks at no value unless the type has a
/// `Weak`, or an `Arc` around something that can change.
pub fn sharing<T: Persistent>(state: &T) -> Result<Sharing, String> {
    if !can_share::<T>() {
        return Ok(Sharing::default());
    }
    let mut inspector = Inspector::new::<T>(Job::FindSharing);
    inspector.paths = Some(Paths::default());
    inspector.visit(state);
    match inspector.finding {
        Some(refusal) => Err(refusal),
        None => Ok(inspector.paths.unwrap_or_default().sharing),
    }
}

/// What the walk has met.
#[derive(Default)]
pub(super) struct Paths {
    /// The values that have several owners, by address.
    met: HashMap<usize, Met>,
    /// Grows with each value that can change.
    changeable: u64,
    sharing: Sharing,
}

#[derive(Clone, Copy)]
struct Met {
    can_change: bool,
    /// Whether hand-written code reads the first path to it.
    by_hand: bool,
}

impl Inspector<'_> {
    /// Notes a value that can change behind `&self`.
    pub(crate) fn changeable(&mut self) {
        if let Some(paths) = &mut self.paths {
            paths.changeable += 1;
        }
    }

    /// Inspects what a counted pointer with this many `owners` points to.
    pub(super) fn shared<T: Persistent + ?Sized>(&mut self, value: &T, owners: usize) {
        let (address, by_hand) = (std::ptr::from_ref(value).addr(), self.by_hand);
        let Some(paths) = self.paths.as_mut().filter(|_| owners > 1) else {
            return self.visit(value);
        };
        if let Some(&first) = paths.met.get(&address) {
            if first.can_change {
                paths.changeable += 1;
                self.extra_path(false, by_hand || first.by_hand);
            }
            return;
        }
        // A path that comes back here meanwhile is a cycle, which only a change could have closed.
        let (can_change, before) = (true, paths.changeable);
        paths.met.insert(
            address,
            Met {
                can_change,
                by_hand,
            },
        );
        self.visit(value);
        if let Some(paths) = &mut self.paths {
            let can_change = paths.changeable > before;
            paths.met.insert(
                address,
                Met {
                    can_change,
                    by_hand,
                },
            );
        }
    }

    /// Notes a `Weak` whose value has this many `owners`.
    pub(super) fn weak(&mut self, owners: usize) {
        if owners > 0 {
            self.extra_path(true, self.by_hand);
        }
    }

    fn extra_path(&mut self, is_weak: bool, may_come_back: bool) {
        let Some(Paths { sharing, .. }) = &mut self.paths else {
            return;
        };
        if sharing.extra_paths == 0 || !may_come_back {
            (sharing.field, sharing.is_weak) = (self.field, is_weak);
        }
        sharing.extra_paths += 1;
        if !may_come_back {
            self.finding = sharing.refusal();
        }
    }
}
