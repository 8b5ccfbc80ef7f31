//! A store that a command has opened, with the bar that follows its reads.

use std::path::Path;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};
use pronto_files::Error;
use pronto_files::tools::{Files, ObjectFiles};
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::exit::Failure;

pub struct Session {
    pub files: Files,
    bar: ProgressBar,
}

impl Session {
    pub fn open(store: &Path) -> Result<Self, Failure> {
        allow_many_files();
        let bar = ProgressBar::hidden().with_finish(ProgressFinish::AndClear);
        let meter = bar.clone();
        let no_store = |why: &str| Failure::usage(format!("{store:?} is not a store: {why}"));
        match Files::open(store, move |bytes| meter.inc(bytes)) {
            Ok(files) => Ok(Self { files, bar }),
            Err(error) if error.io_kind() == Some(std::io::ErrorKind::NotFound) => {
                Err(no_store("there is no such folder"))
            }
            // What follows the semicolon is advice on where to create one.
            Err(Error::NotAStore { reason, .. }) => {
                Err(no_store(reason.split(';').next().unwrap_or_default()))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// The object `name`, or the only one.
    pub fn object(&self, name: Option<&str>) -> Result<ObjectFiles, Failure> {
        if let Some(name) = name {
            return Ok(self.files.object(name)?);
        }
        let only = <[_; 1]>::try_from(self.files.objects()?).map_err(|all| match all.len() {
            0 => "the store has no objects".to_owned(),
            many => format!("the store has {many} objects, so name one; `pronto info` lists them"),
        });
        only.map(|[only]| only).map_err(Failure::usage)
    }

    /// Runs `work`, which reads the whole store about `passes` times, under a bar.
    pub fn over_store<R>(
        &self,
        doing: &'static str,
        passes: u64,
        work: impl FnOnce(&Files) -> pronto_files::Result<R>,
    ) -> Result<R, Failure> {
        let objects = self.files.objects()?;
        let stored: u64 = objects.iter().map(ObjectFiles::stored_bytes).sum();
        Ok(self.with_bar(doing, stored * passes, || work(&self.files))?)
    }

    /// Runs `work`, which reads about `bytes`, under a bar if standard error is a terminal.
    pub fn with_bar<R>(&self, doing: &'static str, bytes: u64, work: impl FnOnce() -> R) -> R {
        let template = "{prefix} [{wide_bar}] {percent:>3}%, {eta} left";
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        self.bar.reset();
        self.bar.set_style(style.progress_chars("=> "));
        self.bar.set_prefix(doing);
        self.bar.set_length(bytes);
        self.bar.set_draw_target(ProgressDrawTarget::stderr());
        let outcome = work();
        self.bar.finish_and_clear();
        self.bar.set_draw_target(ProgressDrawTarget::hidden());
        outcome
    }
}

/// A reader holds the files of an object open, as far as the limit allows.
fn allow_many_files() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    _ = setrlimit(Resource::Nofile, limit);
}
