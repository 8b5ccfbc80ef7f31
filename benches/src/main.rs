//! Measures Pronto beside the std containers and its peers. `docs/performance.md` has the method.
//!
//! A *measure* is a few *races*. In a race, *contenders* take turns to run a *trial* in a child
//! process, and each run gives a *sample*.

mod allocator;
mod figure;
mod maps;
mod measures;
mod peers;
mod probe;
mod race;
mod report;
mod sample;
mod trial;
mod workload;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::PossibleValuesParser;

use crate::measures::Measure;
use crate::race::Rules;
use crate::report::{Run, Section};

/// Measures Pronto beside the std containers and its peers.
#[derive(Debug, Parser)]
struct Arguments {
    /// Use the full sizes, which need 12 GB of memory and 30 GB of disk.
    #[arg(long)]
    full: bool,
    /// Run only these measures.
    #[arg(long, value_name = "NAME", num_args = 1..,
          value_parser = PossibleValuesParser::new(measures::ALL.iter().map(|measure| measure.name)))]
    only: Vec<String>,
    /// List the measures and their sizes.
    #[arg(long)]
    list: bool,
    /// Use this size, in the unit that --list gives for each measure.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..=1 << 20))]
    size: Option<u64>,
    #[command(flatten)]
    rules: Rules,
    /// Where to write the tables, the charts and the CSV files.
    #[arg(long, value_name = "DIR", default_value_os_t = workspace().join("target/bench-results"))]
    out: PathBuf,
    /// Put the results into docs/data, docs/charts and docs/performance.md.
    #[arg(long, conflicts_with = "matching")]
    update_docs: bool,
    /// Run nothing, and rewrite the tables of docs/performance.md from docs/data.
    #[arg(long, exclusive = true)]
    refresh_docs: bool,
    /// Be the child process that runs this trial.
    #[arg(long, hide = true)]
    trial: Option<String>,
    /// Check the store of the run that gave this sample.
    #[arg(long, hide = true, requires = "trial")]
    check: Option<String>,
}

fn workspace() -> &'static Path {
    let package = Path::new(env!("CARGO_MANIFEST_DIR"));
    package.parent().unwrap_or(package)
}

fn main() -> Result<()> {
    let arguments = Arguments::parse();
    if arguments.list {
        return list();
    }
    if arguments.refresh_docs {
        return report::docs::refresh(&workspace().join("docs"));
    }
    let stores = &arguments.rules.stores;
    fs::create_dir_all(stores).with_context(|| format!("cannot create {}", stores.display()))?;
    match &arguments.trial {
        Some(trial) => race::serve(trial, stores, arguments.check.as_deref()),
        None => arguments.run(),
    }
}

fn list() -> Result<()> {
    let row = |measure: &Measure| {
        let Measure {
            name,
            about,
            unit,
            quick,
            full,
            ..
        } = *measure;
        [
            name.into(),
            about.into(),
            quick.to_string(),
            full.to_string(),
            unit.into(),
        ]
    };
    let headings = ["Measure", "What it shows", "Quick", "Full", "Unit of size"];
    let table = report::table(&headings, measures::ALL.iter().map(row));
    Ok(writeln!(io::stdout(), "{table}")?)
}

impl Arguments {
    fn run(&self) -> Result<()> {
        self.refuse_misleading_figures()?;
        let is_chosen = |measure: &&Measure| {
            self.only.is_empty() || self.only.iter().any(|name| name == measure.name)
        };
        let mut sections = Vec::new();
        for measure in measures::ALL.iter().filter(is_chosen) {
            let section = self.measure(measure)?;
            writeln!(
                io::stdout(),
                "## {}\n\n{}\n",
                measure.about,
                section.markdown(None)
            )?;
            report::folder::write(&section, &self.out)?;
            if self.update_docs && section.failures().next().is_none() {
                report::docs::update(&section, &workspace().join("docs"))?;
            }
            sections.push(section);
        }
        if sections.len() > 1 {
            let summary = report::summary(sections.iter().flat_map(Section::summary));
            writeln!(io::stdout(), "## All targets\n\n{summary}")?;
        }
        eprintln!(
            "The tables, charts and samples are in {}",
            self.out.display()
        );
        let failures: Vec<_> = sections.iter().flat_map(Section::failures).collect();
        ensure!(
            failures.is_empty(),
            "contenders failed:\n{}",
            failures.join("\n")
        );
        Ok(())
    }

    fn refuse_misleading_figures(&self) -> Result<()> {
        let is_in_memory =
            probe::file_system(&self.rules.stores).is_some_and(|kind| kind == "tmpfs");
        let doubts = [
            (
                cfg!(debug_assertions),
                "this is a debug build; add --release",
            ),
            (
                is_in_memory,
                "the stores are on tmpfs, where a sync is free; see --stores",
            ),
            (self.rules.samples < 5, "there are fewer than five samples"),
        ];
        for (_, doubt) in doubts.into_iter().filter(|(applies, _)| *applies) {
            ensure!(
                !self.update_docs,
                "these figures are not for the docs: {doubt}"
            );
            eprintln!("Warning: {doubt}");
        }
        Ok(())
    }

    fn measure(&self, measure: &Measure) -> Result<Section> {
        let size = self.size.unwrap_or(if self.full {
            measure.full
        } else {
            measure.quick
        });
        let (name, samples, start) = (measure.name, self.rules.samples, Instant::now());
        let program = match peers::ALL {
            [_, ..] if name == "peers" => "benches/peers.sh",
            _ => "cargo run --release -p pronto-benches --",
        };
        let mut section = Section::new(Run {
            measure: name.to_owned(),
            command: format!("{program} --only {name} --size {size} --samples {samples}"),
            machine: probe::machine(&self.rules.stores),
        });
        eprintln!("{name}");
        section.races = (measure.run)(&self.rules, size, &mut section)?;
        eprintln!("{name} took {:.0} s", start.elapsed().as_secs_f64());
        Ok(section)
    }
}
