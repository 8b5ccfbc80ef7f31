//! Gathers an object's figures, without waiting for its gate.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::resident::heapless_because;
use super::{Backing, Core};
use crate::logger::Logging;
use crate::options::Durability;
use crate::report::{Recovery, Stats};
use crate::state::Root;

impl<T: Root> Core<T> {
    pub(crate) fn recovery(&self) -> Recovery {
        self.recovery.clone()
    }

    pub(crate) fn stats(&self) -> Stats {
        let (upkeep, options, log) = (&self.upkeep, &self.runtime.options, self.log().ok());
        let (manifest, calls) = match &self.backing {
            Backing::Writer(log) => (log.catalog.manifest(), log.committed()),
            Backing::Reader(position) => {
                let position = position.lock();
                (position.manifest.clone().into(), position.start.calls)
            }
        };
        let heap = upkeep.heap.lock().as_ref().map(|heap| heap.stats());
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
            checkpoints: upkeep.checkpoints.load(Relaxed),
            images: upkeep.images.load(Relaxed),
            rollbacks: upkeep.rollbacks.load(Relaxed),
            longest_pause: Duration::from_nanos(upkeep.longest_pause_nanos.load(Relaxed)),
            durability: if is_persistent || self.waits_for_disk.get() {
                Durability::Power
            } else {
                options.durability
            },
            logging: match options.logging {
                Logging::Auto if self.runtime.loggers.handed_off() => Logging::Async,
                Logging::Auto => Logging::Sync,
                fixed => fixed,
            },
            huge_pages: heap.is_some_and(|heap| heap.huge_pages),
            images_off: self.imaged_heap().is_none().then(|| self.why_no_images()),
            divergence: upkeep.divergence.lock().clone(),
            background_error: upkeep.trouble.lock().clone(),
        }
    }

    fn why_no_images(&self) -> String {
        let stopped = self.upkeep.images_off.lock().clone();
        let no_room =
            || "it is closed or frozen, or its heap found no address space to grow in".to_owned();
        heapless_because::<T>().or(stopped).unwrap_or_else(no_room)
    }
}
