//! Decides when a snapshot is due, and which kind.
//!
//! An image bounds replay time and costs the writer little. A checkpoint alone frees log, but its
//! shadow copy costs memory and a core. So checkpoints wait until they free real space, unless they
//! are the only bound on replay. Every threshold grows with the state, which keeps the cost of
//! snapshots a fixed share of the cost of the calls.

use std::time::Duration;

use crate::options::Snapshots;

/// A log shorter than this is never worth a snapshot for its size.
const LEAST_LOG: u64 = 64 << 20;
/// Nor is a replay shorter than this for its time.
const LEAST_REPLAY: Duration = Duration::from_secs(2);
/// A state below this loads from a checkpoint in milliseconds, so an image gains nothing.
pub(super) const LEAST_IMAGE: u64 = 4 << 20;
/// Each unclean stop leaves a segment behind, however short.
const SHORT_SEGMENTS: u64 = 32;

/// What has piled up.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Backlog {
    /// The heap in use, if the object takes images.
    pub heap_bytes: Option<u64>,
    pub has_image: bool,
    /// Whether the last image is too recent for another that nobody asked for.
    pub images_rest: bool,
    pub checkpoint_bytes: u64,
    /// The log after the newest checkpoint.
    pub log_bytes: u64,
    pub segments: u64,
    /// What a recovery would replay.
    pub tail_bytes: u64,
    pub tail_calls: u64,
    pub tail_time: Duration,
    /// Whether calls have stopped for now, so that an image would be in nobody's way.
    pub is_idle: bool,
    /// How long the last snapshot took.
    pub last_cost: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Due {
    Image,
    Checkpoint,
    /// Shadow replay is not keeping up, so the writers must wait for one from the live state.
    LiveCheckpoint,
}

impl Backlog {
    /// The log beyond which a checkpoint frees real space.
    fn log_limit(&self) -> u64 {
        let by_heap = |heap: u64| (2 * heap).saturating_sub(self.checkpoint_bytes);
        LEAST_LOG + self.heap_bytes.map_or(self.checkpoint_bytes, by_heap)
    }

    /// The log beyond which writers wait for a checkpoint.
    fn most_log(&self) -> u64 {
        4 * self.log_limit() + (1 << 30)
    }

    /// Roughly how long the heap takes to load from an image.
    fn image_time(&self) -> Duration {
        Duration::from_nanos(self.heap_bytes.unwrap_or_default() / 4)
    }

    pub fn due(&self, policy: Snapshots) -> Option<Due> {
        let is_asked = match policy {
            Snapshots::Manual => return None,
            Snapshots::Auto => false,
            Snapshots::AfterBytes(bytes) => self.tail_bytes >= bytes,
            Snapshots::AfterCalls(calls) => self.tail_calls >= calls,
        };
        let takes_images = self.heap_bytes.is_some_and(|heap| heap >= LEAST_IMAGE);
        // The rest between images bounds their cost, as the factor here does that of checkpoints.
        let is_slow =
            self.tail_time > LEAST_REPLAY.max(self.last_cost * if takes_images { 0 } else { 5 });
        let is_free = self.is_idle
            && takes_images
            && self.tail_time > self.image_time().max(LEAST_REPLAY / 8);
        let is_long = self
            .heap_bytes
            .is_some_and(|heap| self.tail_bytes > LEAST_LOG.max(heap));
        // A checkpoint that overtook the last image would leave a large state with a slow restart.
        let lacks_image = !self.has_image && self.checkpoint_bytes > LEAST_LOG && takes_images;
        if self.log_bytes > self.most_log() {
            Some(Due::LiveCheckpoint)
        } else if self.log_bytes > self.log_limit()
            || self.segments > SHORT_SEGMENTS + self.log_bytes / (LEAST_LOG / 4)
        {
            Some(Due::Checkpoint)
        } else if is_free {
            Some(Due::Image)
        } else if !lacks_image && (self.tail_calls == 0 || !(is_asked || is_slow || is_long)) {
            None
        } else if self
            .heap_bytes
            .is_some_and(|heap| is_asked || heap >= LEAST_IMAGE)
        {
            (is_asked || !self.images_rest).then_some(Due::Image)
        } else {
            Some(Due::Checkpoint)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GB: u64 = 1 << 30;

    fn backlog(heap_bytes: Option<u64>, checkpoint_bytes: u64, log_bytes: u64) -> Backlog {
        let (tail_bytes, tail_calls) = (log_bytes, 1000);
        Backlog {
            heap_bytes,
            has_image: heap_bytes.is_some(),
            checkpoint_bytes,
            log_bytes,
            tail_bytes,
            tail_calls,
            ..Backlog::default()
        }
    }

    #[test]
    fn a_growing_state_gets_images_and_no_checkpoint_that_frees_nothing() {
        assert_eq!(
            backlog(Some(GB), 0, GB + 1).due(Snapshots::Auto),
            Some(Due::Image)
        );
    }

    #[test]
    fn overwriting_gets_a_checkpoint_with_or_without_a_heap() {
        for heap in [Some(GB), None] {
            assert_eq!(backlog(heap, GB, GB / 2).due(Snapshots::Auto), None);
            assert_eq!(
                backlog(heap, GB, 2 * GB).due(Snapshots::Auto),
                Some(Due::Checkpoint)
            );
            assert_eq!(
                backlog(heap, GB, 9 * GB).due(Snapshots::Auto),
                Some(Due::LiveCheckpoint)
            );
            assert_eq!(backlog(heap, GB, 9 * GB).due(Snapshots::Manual), None);
        }
    }

    #[test]
    fn a_rest_holds_back_images_but_no_checkpoint_and_none_that_was_asked_for() {
        let resting = |log_bytes| Backlog {
            images_rest: true,
            ..backlog(Some(GB), 0, log_bytes)
        };
        assert_eq!(resting(GB + 1).due(Snapshots::Auto), None);
        assert_eq!(resting(3 * GB).due(Snapshots::Auto), Some(Due::Checkpoint));
        assert_eq!(resting(1).due(Snapshots::AfterCalls(9)), Some(Due::Image));
    }

    #[test]
    fn a_large_state_that_has_only_a_checkpoint_gets_an_image() {
        let bare = Backlog {
            has_image: false,
            ..backlog(Some(GB), GB, 0)
        };
        assert_eq!(bare.due(Snapshots::Auto), Some(Due::Image));
        assert_eq!(
            Backlog {
                heap_bytes: None,
                ..bare
            }
            .due(Snapshots::Auto),
            None
        );
    }

    #[test]
    fn an_idle_object_gets_an_image_if_that_would_shorten_its_restart() {
        let busy = Backlog {
            tail_time: Duration::from_secs(1),
            images_rest: true,
            ..backlog(Some(GB), 0, GB / 4)
        };
        let idle = Backlog {
            is_idle: true,
            ..busy
        };
        let brief = Backlog {
            tail_time: Duration::from_millis(100),
            ..idle
        };
        assert_eq!(
            [busy, idle, brief].map(|it| it.due(Snapshots::Auto)),
            [None, Some(Due::Image), None]
        );
    }

    #[test]
    fn slow_calls_get_a_snapshot_however_short_their_log() {
        let slow = Backlog {
            tail_time: Duration::from_secs(3),
            ..backlog(None, 0, 100)
        };
        assert_eq!(slow.due(Snapshots::Auto), Some(Due::Checkpoint));
        assert_eq!(
            Backlog {
                last_cost: Duration::from_secs(1),
                ..slow
            }
            .due(Snapshots::Auto),
            None
        );
    }
}
