//! Gathers an object's figures, without waiting for its gate.

use super::Core;
use super::recovery::Standing;
use crate::logger::Logging;
use crate::options::Durability;
use crate::report::Stats;
use crate::state::Root;

impl<T: Root> Core<T> {
    pub(crate) fn stats(&self) -> Stats {
        let (runtime, log, tally) = (
            &self.memory.runtime,
            self.memory.log().ok(),
            self.snapshots.tally(),
        );
        let Standing {
            manifest,
            calls,
            rollbacks,
            divergence,
            trouble,
        } = self.memory.standing();
        let heap = self.memory.heap().map(|heap| heap.stats());
        let is_persistent = log.is_some_and(|log| log.is_persistent());
        Stats {
            calls,
            synced_calls: log.map_or(manifest.checkpoint().calls.min(calls), |log| {
                log.durable().min(calls)
            }),
            log_bytes: log.map_or(manifest.sealed_bytes_after(0), |log| log.bytes_after(0)),
            heap_bytes: heap.as_ref().map_or(0, |heap| heap.used),
            checkpoint_bytes: manifest.checkpoint().size,
            image_bytes: manifest.image.map_or(0, |image| image.size),
            syncs: log.map_or(0, |log| log.syncs()),
            checkpoints: tally.checkpoints,
            images: tally.images,
            rollbacks,
            longest_pause: tally.longest_pause,
            durability: if is_persistent || self.calls.waits_for_disk() {
                Durability::Power
            } else {
                runtime.options.durability
            },
            logging: match runtime.options.logging {
                Logging::Auto if runtime.loggers.handed_off() => Logging::Async,
                Logging::Auto => Logging::Sync,
                fixed => fixed,
            },
            huge_pages: heap.is_some_and(|heap| heap.huge_pages),
            images_off: tally.images_off,
            divergence,
            background_error: trouble,
        }
    }
}
