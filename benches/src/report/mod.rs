//! Turns the races of a measure into Markdown, charts and CSV.

mod chart;
mod data;
pub mod docs;
mod excerpts;
pub mod folder;

use std::fmt::{self, Write};

use serde::{Deserialize, Serialize};

pub use self::chart::{Chart, Panel};
pub use self::data::Cell;
use self::data::Datum;
use crate::figure::{Figure, number};
use crate::race::{Contender, Race};
use crate::sample::{Metric, Phase};

/// In the data, the table and the metric of the figures that have a target.
const RATIOS: &str = "Ratios.";
const RATIO: &str = "Ratio";

#[derive(Clone, Copy, Debug)]
pub enum Bound {
    AtMost(f64),
    AtLeast(f64),
}

impl fmt::Display for Bound {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::AtMost(limit) => write!(f, "≤ {limit}"),
            Self::AtLeast(limit) => write!(f, "≥ {limit}"),
        }
    }
}

pub struct Target {
    pub name: String,
    pub measured: Figure,
    pub bound: Bound,
}

impl Target {
    pub const HEADINGS: [&str; 4] = ["Ratio", "Measured", "Target", "Result"];

    pub fn verdict(&self) -> &'static str {
        match self.bound {
            _ if !self.measured.is_known() => "not measured",
            Bound::AtMost(limit) if self.measured.value <= limit => "met",
            Bound::AtLeast(limit) if self.measured.value >= limit => "met",
            _ => "missed",
        }
    }

    fn cells(&self) -> [String; 4] {
        let verdict = self.verdict().replace("missed", "**missed**");
        [
            self.name.clone(),
            self.measured.to_string(),
            self.bound.to_string(),
            verdict,
        ]
    }
}

/// A column of a table in which each contender has a row.
#[derive(Clone, Copy)]
pub enum Column {
    /// The median with its spread.
    Spread(Metric),
    Median(Metric),
    /// Divided by that of the first contender of the case.
    Ratio(Metric),
}

impl Column {
    fn heading(self) -> &'static str {
        match self {
            Self::Spread(metric) | Self::Median(metric) => metric.heading(),
            Self::Ratio(_) => "÷ first",
        }
    }

    fn cell(self, race: &Race, index: usize, phase: Phase) -> Cell {
        let figure = |metric| race.contenders[index].figure(phase, metric);
        match self {
            Self::Spread(metric) => figure(metric).into(),
            Self::Median(metric) => number(figure(metric).value).as_str().into(),
            Self::Ratio(metric) => race.ratio(index, phase, metric).into(),
        }
    }
}

/// How a measure was run.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Run {
    pub measure: String,
    pub command: String,
    pub machine: String,
}

/// All that one measure reports.
#[derive(Default)]
pub struct Section {
    pub run: Run,
    pub races: Vec<Race>,
    pub targets: Vec<Target>,
    pub charts: Vec<Chart>,
    cells: Vec<Datum>,
}

impl Section {
    pub fn new(run: Run) -> Self {
        Self {
            run,
            ..Self::default()
        }
    }

    pub fn target(&mut self, name: impl Into<String>, measured: Figure, bound: Bound) {
        let name = name.into();
        self.targets.push(Target {
            name,
            measured,
            bound,
        });
    }

    /// Adds a row to a table that has one for each case.
    pub fn row<'a>(
        &mut self,
        caption: &str,
        case: &str,
        cells: impl IntoIterator<Item = (&'a str, Cell)>,
    ) {
        let datum = |(metric, cell)| Datum::new(caption, case, "", metric, cell);
        self.cells.extend(cells.into_iter().map(datum));
    }

    /// Adds a table with a row for each contender that went through `phase`.
    pub fn table(&mut self, caption: &str, races: &[Race], phase: Phase, columns: &[Column]) {
        for race in races {
            for (index, contender) in race.contenders.iter().enumerate() {
                let mut readings = contender.samples.iter().flat_map(|sample| &sample.0);
                if readings.any(|reading| reading.0 == phase) {
                    self.cells.extend(columns.iter().map(|column| {
                        let cell = column.cell(race, index, phase);
                        Datum::new(caption, &race.name, &contender.name, column.heading(), cell)
                    }));
                }
            }
        }
    }

    /// Every figure, without the targets' bounds and verdicts.
    fn data(&self) -> impl Iterator<Item = Datum> {
        let ratio =
            |it: &Target| Datum::new(RATIOS, &it.name, "", RATIO, it.measured.clone().into());
        self.targets.iter().map(ratio).chain(self.cells.clone())
    }

    pub fn failures(&self) -> impl Iterator<Item = String> {
        self.races.iter().flat_map(|race| {
            let describe = |one: &Contender| {
                Some(format!(
                    "{}: {}: {}",
                    race.name,
                    one.name,
                    one.failure.as_ref()?
                ))
            };
            race.contenders.iter().filter_map(describe)
        })
    }

    /// With links to the charts if the folder that holds them is given.
    pub fn markdown(&self, charts: Option<&str>) -> String {
        let mut blocks = Vec::new();
        if !self.targets.is_empty() {
            blocks.push(table(
                &Target::HEADINGS,
                self.targets.iter().map(Target::cells),
            ));
        }
        if let Some(folder) = charts {
            let link = |chart: &Chart| format!("![{}]({folder}/{})", chart.title, chart.file());
            blocks.extend(self.charts.iter().map(link));
        }
        for table in self.cells.chunk_by(|a, b| a.table == b.table) {
            let metrics = data::distinct(table.iter().map(|datum| &*datum.metric));
            blocks.extend([table[0].table.clone(), data::pivot(table, &metrics)]);
        }
        blocks.extend(
            self.failures()
                .map(|failure| format!("**Failed:** {failure}")),
        );
        let Run {
            command, machine, ..
        } = &self.run;
        blocks.push(format!("Measured with `{command}` on {machine}."));
        blocks.join("\n\n")
    }

    /// Its rows in the table of all targets.
    pub fn summary(&self) -> Vec<String> {
        let with_measure = |target: &Target| {
            row([format!("`{}`", self.run.measure)]
                .into_iter()
                .chain(target.cells()))
        };
        self.targets.iter().map(with_measure).collect()
    }
}

fn row(cells: impl IntoIterator<Item = impl fmt::Display>) -> String {
    cells.into_iter().fold("|".to_owned(), |mut line, cell| {
        _ = write!(line, " {cell} |");
        line
    })
}

fn table_of_lines(headings: &[&str], rows: impl Iterator<Item = String>) -> String {
    let head = [row(headings), format!("|{}", "---|".repeat(headings.len()))];
    head.into_iter().chain(rows).collect::<Vec<_>>().join("\n")
}

pub fn table(
    headings: &[&str],
    rows: impl IntoIterator<Item = impl IntoIterator<Item = impl fmt::Display>>,
) -> String {
    table_of_lines(headings, rows.into_iter().map(row))
}

/// The table of all targets, from the rows of [`Section::summary`].
pub fn summary(rows: impl Iterator<Item = String>) -> String {
    table_of_lines(&[&["Measure"], &Target::HEADINGS[..]].concat(), rows)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_met_only_by_a_measured_median_on_its_side() {
        let verdict = |rounds: &[f64], bound| {
            let (name, measured) = (String::new(), Figure::median(rounds.to_vec()));
            Target {
                name,
                measured,
                bound,
            }
            .verdict()
        };
        assert_eq!(verdict(&[1.0, 1.4, 1.5], Bound::AtMost(1.3)), "missed");
        assert_eq!(verdict(&[1.0, 1.3, 9.0], Bound::AtMost(1.3)), "met");
        assert_eq!(verdict(&[2.9], Bound::AtLeast(3.0)), "missed");
        assert_eq!(verdict(&[3.1], Bound::AtLeast(3.0)), "met");
        assert_eq!(verdict(&[], Bound::AtMost(1.3)), "not measured");
    }
}
