//! Which parts of the data files `docs/performance.md` shows.

use anyhow::{Result, ensure};

use super::data::{self, Datum};
use super::{RATIO, RATIOS};

pub struct Excerpt {
    pub measure: &'static str,
    /// How the caption of its table starts.
    table: &'static str,
    /// It has the rows whose `case: contender` contains this.
    rows: &'static str,
    metrics: &'static [&'static str],
}

const fn excerpt(
    measure: &'static str,
    table: &'static str,
    rows: &'static str,
    metrics: &'static [&'static str],
) -> Excerpt {
    Excerpt {
        measure,
        table,
        rows,
        metrics,
    }
}

const STALL: &str = "Worst stall ms";
const MEMORY: &str = "Peak private MB";
const DISK: &str = "Peak disk MB";

pub const ALL: &[Excerpt] = &[
    excerpt("lookup", RATIOS, "", &[RATIO]),
    excerpt("threads", "Inserts", "100 B", &["1000 calls/s"]),
    excerpt("power", "Synced", "", &["ns/call"]),
    excerpt("pause", "How long", "image", &["Pause µs"]),
    excerpt("updates", "Updates", "", &["ns/call", "p99.99 µs", STALL]),
    excerpt("updates", "Peaks", "", &[MEMORY, DISK]),
    excerpt("overwrite", "Updates", "", &[STALL, MEMORY, DISK]),
    excerpt("overwrite", RATIOS, "memory in updates", &[RATIO]),
    excerpt("memory", "At rest", ": P", &["Private MB", "÷ first"]),
    excerpt("memory", "During an image", "1 KB", &[MEMORY, STALL]),
    excerpt("memory", "During a call", "1 KB", &[MEMORY, "ms"]),
    excerpt("disk", "Random", "", &[DISK]),
];

impl Excerpt {
    /// Its caption and table, from all the data of its measure.
    pub fn markdown(&self, data: &[Datum]) -> Result<String> {
        let is_shown = |datum: &&Datum| {
            datum.table.starts_with(self.table)
                && format!("{}: {}", datum.case, datum.contender).contains(self.rows)
        };
        let shown = Vec::from_iter(data.iter().filter(is_shown).cloned());
        for metric in self.metrics {
            ensure!(
                shown.iter().any(|datum| datum.metric == *metric),
                "the data of `{}` has no {metric:?} in a table {:?}",
                self.measure,
                self.table
            );
        }
        let table = data::pivot(&shown, self.metrics);
        Ok(match self.table {
            RATIOS => table,
            _ => format!("{}\n\n{table}", shown[0].table),
        })
    }
}
