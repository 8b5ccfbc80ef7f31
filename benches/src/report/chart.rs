//! Bar charts as SVG. The background is clear, and every colour shows on white and on black.

use std::fmt;

use crate::figure::{Figure, number};
use crate::race::{Contender, Race};
use crate::sample::{Metric, Phase};

const INK: &str = "#747d88";
const PRONTO: &str = "#e2700f";
const PEER: &str = "#3f86d6";
const LIMIT: &str = "#9aa3ad";

const WIDTH: usize = 760;
const LABELS: f64 = 240.0;
const LONGEST_BAR: f64 = 450.0;
const LINE: usize = 22;

struct Bar {
    label: String,
    figure: Figure,
    colour: &'static str,
}

/// Bars on one scale, which starts at zero.
pub struct Panel {
    title: String,
    bars: Vec<Bar>,
}

impl Panel {
    /// A bar for each contender that `shows` accepts.
    pub fn of(
        race: &Race,
        phase: Phase,
        metric: Metric,
        shows: impl Fn(&Contender) -> bool,
    ) -> Self {
        let bar = |contender: &Contender| Bar {
            label: contender.name.clone(),
            figure: contender.figure(phase, metric),
            colour: match (contender.trial.setup(), contender.trial.peer()) {
                (Some(_), _) => PRONTO,
                (_, Some(_)) => PEER,
                _ => LIMIT,
            },
        };
        let bars = race.contenders.iter().filter(|one| shows(one)).map(bar);
        Self {
            title: race.name.clone(),
            bars: bars.filter(|bar| bar.figure.is_known()).collect(),
        }
    }

    fn draw(&self, f: &mut fmt::Formatter<'_>, top: usize) -> fmt::Result {
        let title = escaped(&self.title);
        writeln!(
            f,
            r#"<text x="8" y="{top}" font-weight="bold">{title}</text>"#
        )?;
        let highs = self.bars.iter().map(|bar| bar.figure.spread().1);
        let scale = LONGEST_BAR / highs.fold(f64::MIN_POSITIVE, f64::max);
        for (
            line,
            Bar {
                label,
                figure,
                colour,
            },
        ) in (1..).zip(&self.bars)
        {
            let (label, value, length) =
                (escaped(label), number(figure.value), figure.value * scale);
            let (low, high) = figure.spread();
            let (low, high, y) = (low * scale, high * scale, top + line * LINE);
            writeln!(
                f,
                r#"<g transform="translate({LABELS} {y})"><text x="-8" text-anchor="end">{label}</text>
<rect y="-13" width="{length:.1}" height="16" rx="2" fill="{colour}"/>
<path d="M{low:.1} -8v6m0 -3H{high:.1}m0 -3v6" fill="none" stroke="{INK}" stroke-width="1.5"/>
<text x="{:.1}">{value}</text></g>"#,
                high + 6.0
            )?;
        }
        Ok(())
    }
}

pub struct Chart {
    name: &'static str,
    pub title: String,
    footnote: &'static str,
    panels: Vec<Panel>,
}

impl Chart {
    pub fn new(name: &'static str, title: &str, panels: impl IntoIterator<Item = Panel>) -> Self {
        let panels = panels.into_iter().filter(|panel| !panel.bars.is_empty());
        Self {
            name,
            title: title.to_owned(),
            footnote: "",
            panels: panels.collect(),
        }
    }

    /// A panel for each race, with every contender.
    pub fn of(
        name: &'static str,
        title: &str,
        races: &[Race],
        phase: Phase,
        metric: Metric,
    ) -> Self {
        let panels = races
            .iter()
            .map(|race| Panel::of(race, phase, metric, |_| true));
        Self::new(name, title, panels)
    }

    pub fn noting(self, footnote: &'static str) -> Self {
        Self { footnote, ..self }
    }

    pub fn file(&self) -> String {
        format!("{}.svg", self.name)
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let height_of = |panel: &Panel| (panel.bars.len() + 1) * LINE + LINE / 2;
        let mut top = 5 * LINE / 2;
        let height = top + self.panels.iter().map(height_of).sum::<usize>() + LINE / 2;
        let (title, footnote) = (escaped(&self.title), escaped(self.footnote));
        writeln!(
            f,
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" role="img" font-family="sans-serif" font-size="13" fill="{INK}">
<title>{title}</title>
<text x="8" y="{LINE}" font-size="16" font-weight="bold">{title}</text>"#
        )?;
        for panel in &self.panels {
            panel.draw(f, top)?;
            top += height_of(panel);
        }
        let legend = "Median, with the lowest and highest sample.";
        writeln!(
            f,
            r#"<text x="8" y="{top}" font-size="12">{legend} {footnote}</text></svg>"#
        )
    }
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('`', "")
}
