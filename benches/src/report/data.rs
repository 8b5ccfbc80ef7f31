//! A measure's tables as flat rows, which is how the data files hold them, and back to Markdown.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::figure::{Figure, number};

/// What a table shows where nothing was measured.
const NOTHING: &str = "–";

/// A figure as it is printed, or some words.
pub struct Cell {
    value: String,
    range: Option<[String; 2]>,
}

impl From<Figure> for Cell {
    fn from(figure: Figure) -> Self {
        Self {
            value: number(figure.value),
            range: figure.range(),
        }
    }
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self {
            value: text.to_owned(),
            range: None,
        }
    }
}

/// One cell, with its place.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Datum {
    /// The caption of its table.
    pub table: String,
    pub case: String,
    /// Empty in a table with one row for each case.
    pub contender: String,
    pub metric: String,
    value: String,
    lowest: Option<String>,
    highest: Option<String>,
}

impl Datum {
    pub fn new(table: &str, case: &str, contender: &str, metric: &str, cell: Cell) -> Self {
        let (lowest, highest) = cell.range.map(|[low, high]| (low, high)).unzip();
        Self {
            table: table.to_owned(),
            case: case.to_owned(),
            contender: contender.to_owned(),
            metric: metric.to_owned(),
            value: cell.value,
            lowest,
            highest,
        }
    }

    pub fn is_known(&self) -> bool {
        self.value != NOTHING
    }
}

impl fmt::Display for Datum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.lowest, &self.highest) {
            (Some(low), Some(high)) => write!(f, "{} ({low}–{high})", self.value),
            _ => f.write_str(&self.value),
        }
    }
}

/// Each item once, in the order in which they first come.
pub fn distinct<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    items.into_iter().fold(Vec::new(), |mut seen, item| {
        if !seen.contains(&item) {
            seen.push(item);
        }
        seen
    })
}

/// The Markdown of one table's data, with a column for each of `metrics`.
pub fn pivot(data: &[Datum], metrics: &[&str]) -> String {
    let has_contenders = data.iter().any(|datum| !datum.contender.is_empty());
    let names = 1 + usize::from(has_contenders);
    let mut last_case = None;
    let row = |key @ (case, contender): (_, _)| {
        let cell = |metric: &&str| {
            let mut row = data.iter().filter(|it| (&it.case, &it.contender) == key);
            let found = row.find(|datum| datum.metric == *metric);
            found.map_or(NOTHING.to_owned(), Datum::to_string)
        };
        let is_new_case = last_case.replace(case) != Some(case);
        let case = if is_new_case { case.as_str() } else { "" };
        let names = [case, contender].map(str::to_owned).into_iter().take(names);
        Vec::from_iter(names.chain(metrics.iter().map(cell)))
    };
    let keys = distinct(data.iter().map(|datum| (&datum.case, &datum.contender)));
    let headings = [&["Case", "Contender"][..names], metrics].concat();
    super::table(&headings, keys.into_iter().map(row))
}
