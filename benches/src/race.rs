//! Lets contenders take turns, each sample in a process and a folder of its own.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::figure::Figure;
use crate::sample::{Metric, Phase, Sample};
use crate::trial::Trial;

pub struct Contender {
    pub name: String,
    pub trial: Trial,
    pub samples: Vec<Sample>,
    /// Why it has no samples, if it failed to run or failed its check.
    pub failure: Option<String>,
}

impl Contender {
    pub fn new(name: impl Into<String>, trial: Trial) -> Self {
        Self {
            name: name.into(),
            trial,
            samples: Vec::new(),
            failure: None,
        }
    }

    pub fn figure(&self, phase: Phase, metric: Metric) -> Figure {
        let values = self.samples.iter().map(|sample| sample.get(phase, metric));
        Figure::median(values.flatten().collect())
    }
}

/// Contenders that do the same work. The first is the one that tables divide by.
pub struct Race {
    pub name: String,
    pub contenders: Vec<Contender>,
    /// Makes one store for all of them, which they must leave as they find it.
    pub fixture: Option<Trial>,
}

impl Race {
    pub fn new(name: impl Into<String>, contenders: impl IntoIterator<Item = Contender>) -> Self {
        Self {
            name: name.into(),
            contenders: contenders.into_iter().collect(),
            fixture: None,
        }
    }

    /// The figure of the contender at `index`, divided by that of the first.
    pub fn ratio(&self, index: usize, phase: Phase, metric: Metric) -> Figure {
        self.contenders[index].figure(phase, metric) / self.contenders[0].figure(phase, metric)
    }
}

/// How races are run.
#[derive(Debug, clap::Args)]
pub struct Rules {
    /// The samples to take of each contender.
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    pub samples: u16,
    /// Run only the contenders whose "case: contender" contains one of these.
    #[arg(long, value_name = "TEXT", num_args = 1..)]
    pub matching: Vec<String>,
    /// Reopen and check the store after every sample, and not only after the first.
    #[arg(long)]
    pub check_all: bool,
    /// Also print the command of each contender's process, to run it again under a profiler.
    #[arg(long)]
    pub commands: bool,
    /// Where to make the stores, which are deleted afterwards. It must be on a real disk.
    #[arg(long, value_name = "DIR", default_value_os_t = crate::workspace().join("target"))]
    pub stores: PathBuf,
}

impl Rules {
    pub fn run(&self, race: &mut Race) -> Result<()> {
        let is_chosen = |contender: &&mut Contender| {
            let name = format!("{}: {}", race.name, contender.name);
            self.matching.is_empty() || self.matching.iter().any(|text| name.contains(text))
        };
        let mut chosen: Vec<_> = race.contenders.iter_mut().filter(is_chosen).collect();
        if chosen.is_empty() {
            return Ok(());
        }
        eprintln!("  {}", race.name);
        let scratch = tempfile::TempDir::with_prefix_in("bench-store-", &self.stores)?;
        let dir = scratch.path();
        if let Some(Err(error)) = race
            .fixture
            .as_ref()
            .map(|fixture| self.spawn(fixture, dir, None, true))
        {
            chosen[0].failure = Some(format!("{error:#}"));
            return Ok(());
        }
        for round in 0..self.samples {
            for contender in chosen.iter_mut().filter(|one| one.failure.is_none()) {
                match self.take_sample(&contender.trial, dir, round == 0) {
                    Ok(sample) => contender.samples.push(sample),
                    Err(error) => {
                        contender.samples.clear();
                        contender.failure = Some(format!("{error:#}"));
                    }
                }
                if race.fixture.is_none() {
                    empty(dir)?;
                }
            }
            // So that nobody always comes first.
            chosen.rotate_left(1);
        }
        empty(dir)
    }

    fn take_sample(&self, trial: &Trial, dir: &Path, is_first: bool) -> Result<Sample> {
        let sample = self.spawn(trial, dir, None, is_first)?;
        if trial.is_durable() && (is_first || self.check_all) {
            self.spawn(trial, dir, Some(&sample), false)
                .context("the check failed")?;
        }
        Ok(sample)
    }

    /// Runs `trial` in a new process, or checks the run of it that gave `checked`.
    fn spawn(
        &self,
        trial: &Trial,
        dir: &Path,
        checked: Option<&Sample>,
        is_shown: bool,
    ) -> Result<Sample> {
        let (program, json) = (std::env::current_exe()?, serde_json::to_string(trial)?);
        let environment = trial.peer().map_or(&[][..], |peer| peer.environment);
        if self.commands && is_shown {
            let variables: String = environment
                .iter()
                .map(|(name, value)| format!("{name}={value} "))
                .collect();
            eprintln!(
                "    {variables}{} --trial '{json}' --stores DIR",
                program.display()
            );
        }
        let mut command = Command::new(program);
        command.args(["--trial", &json, "--stores"]).arg(dir);
        if let Some(sample) = checked {
            command.args(["--check", &serde_json::to_string(sample)?]);
        }
        let output = command
            .envs(environment.iter().copied())
            .stdin(Stdio::null())
            .output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(
            output.status.success(),
            "{} ({})",
            complaint.trim(),
            output.status
        );
        Ok(serde_json::from_slice(&output.stdout)?)
    }
}

/// Also waits until the file system has done the deleting, or the next sample would pay for it.
fn empty(dir: &Path) -> Result<()> {
    fs::remove_dir_all(dir)?;
    fs::create_dir(dir)?;
    Ok(File::open(dir)?.sync_all()?)
}

/// The other side of [`Rules::spawn`]. It ends the process with nothing closed or flushed.
pub fn serve(trial: &str, dir: &Path, checked: Option<&str>) -> Result<()> {
    let trial: Trial = serde_json::from_str(trial)?;
    if trial.setup().is_some_and(|setup| !setup.system_allocator) {
        crate::allocator::install_pronto();
    }
    let sample = match checked {
        Some(sample) => trial
            .check(dir, &serde_json::from_str(sample)?)
            .map(|()| Sample::default()),
        None => trial.run(dir),
    }?;
    let mut stdout = std::io::stdout();
    writeln!(stdout, "{}", serde_json::to_string(&sample)?)?;
    stdout.flush()?;
    // SAFETY: it takes no pointer and does not return.
    unsafe { libc::_exit(0) }
}
