//! Keeps the manual's figures: a data file for each measure, the charts, and the marked places of
//! `docs/performance.md`, which are drawn from the data files alone.

use std::fs;
use std::ops::Range;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::data::{Datum, distinct};
use super::{Run, Section, excerpts, folder};

const PAGE: &str = "performance.md";
const DATA: &str = "data";
/// The data file with each measure's command and machine.
const RUNS: &str = "runs";

/// Replaces one measure's figures.
pub fn update(section: &Section, docs: &Path) -> Result<()> {
    let data = section.data().filter(Datum::is_known);
    write(docs, &section.run.measure, data)?;
    let mut runs: Vec<Run> = read(docs, RUNS)?;
    runs.retain(|run| run.measure != section.run.measure);
    runs.push(section.run.clone());
    runs.sort();
    write(docs, RUNS, runs)?;
    folder::write_charts(section, docs)?;
    refresh(docs)
}

/// Brings the page into line with the data files.
pub fn refresh(docs: &Path) -> Result<()> {
    Ok(fs::write(docs.join(PAGE), page(docs)?)?)
}

fn page(docs: &Path) -> Result<String> {
    let path = docs.join(PAGE);
    let mut page =
        fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
    let runs: Vec<Run> = read(docs, RUNS)?;
    let machines = distinct(runs.iter().map(|run| &*run.machine)).join("; and on ");
    let mut places = vec![("machine", format!("Measured on {machines}."))];
    for measure in distinct(excerpts::ALL.iter().map(|excerpt| excerpt.measure)) {
        if runs.iter().any(|run| run.measure == measure) {
            let data = read(docs, measure)?;
            let excerpts = excerpts::ALL.iter().filter(|it| it.measure == measure);
            let tables: Result<Vec<_>> = excerpts.map(|it| it.markdown(&data)).collect();
            places.push((measure, tables?.join("\n\n")));
        }
    }
    for (name, text) in places {
        page.replace_range(place(&page, name)?, &format!("\n\n{text}\n\n"));
    }
    Ok(page)
}

/// What lies between the two marks of `name`.
fn place(page: &str, name: &str) -> Result<Range<usize>> {
    let (opening, closing) = (
        format!("<!-- bench:{name} -->"),
        format!("<!-- /bench:{name} -->"),
    );
    let lacks = |mark| format!("{PAGE} lacks the mark {mark}");
    let start = page.find(&opening).with_context(|| lacks(&opening))? + opening.len();
    let length = page[start..].find(&closing);
    Ok(start..start + length.with_context(|| lacks(&closing))?)
}

fn read<T: DeserializeOwned>(docs: &Path, name: &str) -> Result<Vec<T>> {
    let path = docs.join(format!("{DATA}/{name}.csv"));
    let rows = csv::Reader::from_path(&path).and_then(|csv| csv.into_deserialize().collect());
    rows.with_context(|| format!("cannot read {}", path.display()))
}

fn write(docs: &Path, name: &str, rows: impl IntoIterator<Item = impl Serialize>) -> Result<()> {
    let mut csv = csv::Writer::from_path(docs.join(format!("{DATA}/{name}.csv")))?;
    rows.into_iter().try_for_each(|row| csv.serialize(row))?;
    Ok(csv.flush()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::figure::Figure;
    use crate::report::Bound;

    #[test]
    fn the_page_is_short_and_shows_what_the_data_files_hold() -> Result<()> {
        let docs = crate::workspace().join("docs");
        let text = fs::read_to_string(docs.join(PAGE))?;
        assert!(text == page(&docs)?, "run the suite with --refresh-docs");
        assert!(text.split_whitespace().count() <= 2500);
        (excerpts::ALL.iter()).try_for_each(|excerpt| place(&text, excerpt.measure).map(drop))
    }

    #[test]
    fn a_measure_replaces_its_own_figures_and_its_targets_stay_out() -> Result<()> {
        let docs = tempfile::tempdir()?;
        pronto_testkit::copy_dir(crate::workspace().join("docs"), &docs);
        let before = pronto_testkit::contents(&docs);
        let mut section = Section::new(Run {
            measure: "lookup".to_owned(),
            command: "bench".to_owned(),
            machine: "an abacus".to_owned(),
        });
        let ratio = Figure::median(vec![7776.0, 7777.0, 7778.0]);
        section.target("a ÷ b, 1 KB", ratio, Bound::AtMost(2.0));
        update(&section, docs.path())?;

        let mut changed = pronto_testkit::contents(&docs);
        changed.retain(|path, bytes| before[path] != *bytes);
        let changed = Result::<Vec<_>, _>::from_iter(changed.into_values().map(String::from_utf8))?;
        let [lookup, runs, page] = &changed[..] else {
            panic!("{} files changed", changed.len());
        };
        assert!(lookup.ends_with("highest\nRatios.,\"a ÷ b, 1 KB\",,Ratio,7777,7776,7778\n"));
        assert_eq!(runs.matches("\nlookup,").count(), 1);
        assert!(page.contains("| a ÷ b, 1 KB | 7777 (7776–7778) |\n\n<!-- /bench:lookup -->"));
        assert!(page.contains("an abacus") && !page.contains("missed"));

        section.targets.clear();
        assert!(update(&section, docs.path()).is_err(), "a table is gone");
        Ok(())
    }
}
