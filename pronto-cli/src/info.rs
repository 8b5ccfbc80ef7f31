//! `pronto info`.

use indicatif::DecimalBytes;
use pronto_files::tools::{ObjectFiles, Snapshot, Summary};
use serde_json::{Value, json};

use crate::args::Selection;
use crate::exit::{Exit, Failure};
use crate::output::{Output, count, problem};
use crate::session::Session;

pub fn run(args: &Selection, out: &mut Output) -> Result<Exit, Failure> {
    let files = Session::open(&args.store)?.files;
    let objects = match &args.object {
        Some(name) => vec![files.object(name)?],
        None => files.objects()?,
    };
    let writer = files.writer();
    if !out.is_json {
        let writer = writer.map(|pid| format!(", open for writing in process {pid}"));
        let (store, objects) = (args.store.display(), count(objects.len() as u64, "object"));
        out.line(format!("{store}: {objects}{}", writer.unwrap_or_default()));
    }
    let (mut exit, mut documents) = (Exit::Done, Vec::new());
    for object in &objects {
        let summary = object.summary();
        if object.is_removed() {
            continue;
        }
        let error = summary.as_ref().map_or_else(Some, |it| it.damage.as_ref());
        exit = exit.max(error.map_or(Exit::Done, |it| Failure::from(it.clone()).exit));
        let (summary, error) = (summary.as_ref().ok(), error.map(problem));
        if out.is_json {
            let figures = summary.map(|summary| document(summary, writer.is_some()));
            let mut document = figures.unwrap_or_default();
            document["name"] = object.name().into();
            document["stored_bytes"] = object.stored_bytes().into();
            document["error"] = error.into();
            documents.push(document);
        } else {
            out.line("");
            out.line(object.name());
            let rows = summary.map(|summary| rows(object, summary, writer.is_some()));
            let error = error.map(|error| ("error", error));
            for (label, value) in rows.into_iter().flatten().chain(error) {
                out.line(format_args!("  {label:<11} {value}"));
            }
        }
    }
    if out.is_json {
        out.line(json!({ "writer_pid": writer, "objects": documents }));
    }
    Ok(exit)
}

fn state(summary: &Summary, has_writer: bool) -> &'static str {
    match (summary.is_clean, has_writer) {
        (true, _) => "clean",
        (false, true) => "open",
        (false, false) => "crashed",
    }
}

fn document(summary: &Summary, has_writer: bool) -> Value {
    let snapshot = |it: &Snapshot| json!({ "calls": it.calls, "bytes": it.bytes });
    json!({
        "type": summary.identity.name,
        "versions": summary.identity.versions,
        "state": state(summary, has_writer),
        "replica": summary.is_replica,
        "calls": summary.calls,
        "checkpoints": summary.checkpoints.iter().map(snapshot).collect::<Value>(),
        "image": summary.image.as_ref().map(snapshot),
        "segments": summary.segments,
        "log_bytes": summary.log_bytes,
        "parity_percent": summary.parity_percent,
    })
}

fn rows(object: &ObjectFiles, summary: &Summary, has_writer: bool) -> Vec<(&'static str, String)> {
    let snapshot = |it: &Snapshot| format!("after call {}, {}", it.calls, DecimalBytes(it.bytes));
    let replica = if summary.is_replica {
        ", a replica"
    } else {
        ""
    };
    let mut rows = vec![
        ("type", summary.identity.name.clone()),
        ("state", format!("{}{replica}", state(summary, has_writer))),
        ("calls", summary.calls.to_string()),
    ];
    let checkpoints = summary.checkpoints.iter();
    rows.extend(checkpoints.map(|it| ("checkpoint", snapshot(it))));
    rows.extend(summary.image.iter().map(|it| ("image", snapshot(it))));
    let log = match summary.checkpoints.first() {
        Some(oldest) if oldest.calls < summary.calls => format!(
            "calls {} to {}, {} in {}",
            oldest.calls + 1,
            summary.calls,
            DecimalBytes(summary.log_bytes),
            count(summary.segments as u64, "segment")
        ),
        _ => "empty".to_owned(),
    };
    rows.push(("log", log));
    let parity = summary.parity_percent;
    rows.extend(parity.map(|percent| ("parity", format!("{percent}%"))));
    rows.push(("on disk", DecimalBytes(object.stored_bytes()).to_string()));
    rows
}
