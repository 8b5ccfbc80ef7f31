//! `pronto check` and `pronto repair`.

use std::path::Path;

use pronto_files::Error;
use pronto_files::tools::{Checked, Files, Finding, Outcome};
use serde_json::{Value, json};

use crate::exit::{Exit, Failure};
use crate::output::{Output, count, problem, range_json};
use crate::session::Session;

/// Data is read by its own checksums, and again by its parity.
const PASSES: u64 = 2;

pub fn check(store: &Path, out: &mut Output) -> Result<Exit, Failure> {
    let checked = Session::open(store)?.over_store("checking", PASSES, Files::check)?;
    Ok(report(&checked, out))
}

pub fn repair(store: &Path, out: &mut Output) -> Result<Exit, Failure> {
    let checked = Session::open(store)?.over_store("repairing", PASSES, Files::repair)?;
    Ok(report(&checked, out))
}

fn report(all: &[Checked], out: &mut Output) -> Exit {
    let findings = || all.iter().flat_map(|checked| &checked.findings);
    let failures = all.iter().filter_map(|checked| checked.failure.clone());
    let exits = findings().map(|finding| match finding.outcome {
        Outcome::Repairable => Exit::Repairable,
        Outcome::Lost(_) => Exit::Lost,
        _ => Exit::Done,
    });
    let exit = exits.chain(failures.map(|it| Failure::from(it).exit)).max();
    let exit = exit.unwrap_or(Exit::Done);
    let objects = all.iter().filter(|it| it.object.is_some()).count() as u64;
    if out.is_json {
        out.line(document(all, objects));
        return exit;
    }
    for checked in all {
        let owner = checked.object.as_deref().unwrap_or("(the store)");
        for finding in &checked.findings {
            let what = match &finding.outcome {
                Outcome::Lost(error) => problem(error),
                _ => finding.path.display().to_string(),
            };
            out.line(format_args!("{:<10}  {owner}: {what}", word(finding)));
        }
        if let Some(error) = &checked.failure {
            out.line(format_args!(
                "{:<10}  {owner}: {}",
                "failed",
                problem(error)
            ));
        }
    }
    let damaged = count(findings().count() as u64, "damaged file");
    let verdict = match exit {
        Exit::Done if findings().next().is_none() => "no damage".to_owned(),
        Exit::Done => format!("{damaged} mended; no call was lost"),
        Exit::Repairable => format!("{damaged}; no call is lost, so run `pronto repair`"),
        Exit::Lost => format!(
            "{damaged}, not all repairable; restore a backup, or copy out what is intact with \
             `pronto salvage`"
        ),
        _ => format!("{damaged}, but not every file could be dealt with"),
    };
    out.line(format_args!("{}: {verdict}", count(objects, "object")));
    exit
}

fn word(finding: &Finding) -> &'static str {
    match finding.outcome {
        Outcome::Repairable => "repairable",
        Outcome::Repaired => "repaired",
        Outcome::Dropped | Outcome::Replaced => "deleted",
        Outcome::Lost(_) => "lost",
    }
}

fn document(all: &[Checked], objects: u64) -> Value {
    let (mut damage, mut failures) = (Vec::new(), Vec::new());
    for checked in all {
        for finding in &checked.findings {
            let missing = match finding.outcome {
                Outcome::Lost(Error::Damaged { missing, .. }) => Some(range_json(missing)),
                _ => None,
            };
            damage.push(json!({
                "object": checked.object,
                "path": finding.path.to_string_lossy(),
                "status": word(finding),
                "missing": missing,
            }));
        }
        let failure = |error| json!({ "object": checked.object, "error": problem(error) });
        failures.extend(checked.failure.as_ref().map(failure));
    }
    json!({ "objects": objects, "damage": damage, "failures": failures })
}
