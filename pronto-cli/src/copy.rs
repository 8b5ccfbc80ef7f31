//! `pronto backup` and `pronto salvage`.

use indicatif::DecimalBytes;
use pronto_files::tools::{ObjectFiles, Salvaged};
use serde_json::{Value, json};

use crate::args::{Copy, Salvage};
use crate::exit::{Exit, Failure};
use crate::output::{Output, count, problem, range_json};
use crate::session::Session;

/// Data is read to verify it, to copy it, and to give the copy its parity.
const PASSES: u64 = 3;

pub fn backup(Copy { store, target }: &Copy, out: &mut Output) -> Result<Exit, Failure> {
    Session::open(store)?.over_store("copying", PASSES, |files| files.backup(target))?;
    let objects = Session::open(target)?.files.objects()?;
    let bytes: u64 = objects.iter().map(ObjectFiles::stored_bytes).sum();
    let (objects, target) = (objects.len() as u64, target.to_string_lossy());
    if out.is_json {
        out.line(json!({ "target": target, "objects": objects, "stored_bytes": bytes }));
    } else {
        let (objects, bytes) = (count(objects, "object"), DecimalBytes(bytes));
        out.line(format_args!("copied {objects}, {bytes}, to {target}"));
    }
    Ok(Exit::Done)
}

pub fn salvage(Salvage { copy, hints }: &Salvage, out: &mut Output) -> Result<Exit, Failure> {
    let session = Session::open(&copy.store)?;
    let all = session.over_store("salvaging", PASSES, |it| it.salvage(&copy.target, hints))?;
    let short = all.iter().filter(|it| it.missing.is_some()).count();
    let target = copy.target.to_string_lossy();
    if out.is_json {
        let objects: Value = all.iter().map(document).collect();
        out.line(json!({ "target": target, "objects": objects }));
    } else {
        all.iter().for_each(|salvaged| describe(salvaged, out));
        let (whole, objects) = (all.len() - short, count(all.len() as u64, "object"));
        out.line(format_args!("{target} has {whole} of {objects} in full"));
    }
    Ok(if short > 0 { Exit::Lost } else { Exit::Done })
}

fn describe(salvaged: &Salvaged, out: &mut Output) {
    let result = match (salvaged.calls, salvaged.missing) {
        (None, _) => "NOT COPIED, as it has no intact checkpoint".to_owned(),
        (Some(calls), None) => format!("whole, up to call {calls}"),
        (Some(calls), Some(missing)) => format!("copied up to call {calls}; MISSING {missing}"),
    };
    out.line(format_args!("{}: {result}", salvaged.object));
    for error in &salvaged.damage {
        let cause = match error {
            // The calls in it are those of the file, which an older checkpoint may have made good.
            pronto_files::Error::Damaged { path, problem, .. } => {
                format!("{} {problem}", path.display())
            }
            other => problem(other),
        };
        out.line(format_args!("  {cause}"));
    }
    if salvaged.is_replica && salvaged.missing.is_some() {
        out.line("  this replica has forgotten calls, so it must not rejoin its cluster");
    }
    if salvaged.lacks_type {
        out.line("  its type is lost; for a program to open it, salvage with --object NAME=TYPE");
    }
}

fn document(salvaged: &Salvaged) -> Value {
    json!({
        "name": salvaged.object,
        "calls": salvaged.calls,
        "missing": salvaged.missing.map(range_json),
        "damage": salvaged.damage.iter().map(problem).collect::<Value>(),
        "replica": salvaged.is_replica,
        "lacks_type": salvaged.lacks_type,
    })
}
