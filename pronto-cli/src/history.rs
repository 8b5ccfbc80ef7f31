//! `pronto log` and `pronto dump`. Both print as they read.

use std::io::IsTerminal;
use std::ops::ControlFlow;
use std::time::UNIX_EPOCH;

use pronto_files::tools::{Argument, Calls, LoggedCall};
use serde_json::json;

use crate::args::{Log, Selection};
use crate::exit::{Exit, Failure};
use crate::output::{Output, count, problem};
use crate::session::Session;

pub fn log(args: &Log, out: &mut Output) -> Result<Exit, Failure> {
    if let Some((from, to)) = args.from.zip(args.to).filter(|(from, to)| from > to) {
        return Err(Failure::usage(format!("--from {from} is after --to {to}")));
    }
    let session = Session::open(&args.selection.store)?;
    let object = session.object(args.selection.object.as_deref())?;
    let (first, last) = (args.from, args.to);
    let wanted = (args.last).map_or(Calls::Between { first, last }, Calls::Newest);
    let mut is_empty = true;
    beside_output(&session, object.stored_bytes(), || {
        object.calls(wanted, |call| {
            is_empty = false;
            out.line(if out.is_json { json(call) } else { text(call) });
            match out.is_closed() {
                true => ControlFlow::Break(()),
                false => ControlFlow::Continue(()),
            }
        })
    })?;
    if is_empty {
        out.remark("no logged calls to show; `pronto info` says which are kept");
    }
    Ok(Exit::Done)
}

/// A bar would garble output that goes to the same terminal.
fn beside_output<R>(session: &Session, bytes: u64, work: impl FnOnce() -> R) -> R {
    match std::io::stdout().is_terminal() {
        true => work(),
        false => session.with_bar("reading", bytes, work),
    }
}

fn time(call: &LoggedCall<'_>) -> Option<String> {
    Some(humantime::format_rfc3339_millis(UNIX_EPOCH + call.time?).to_string())
}

fn arguments(call: &LoggedCall<'_>, show: fn(&Argument<'_>) -> String, comma: &str) -> String {
    let shown: Vec<_> = call.arguments.iter().map(show).collect();
    shown.join(comma)
}

fn text(call: &LoggedCall<'_>) -> String {
    let place = call.in_batch.map(|place| format!(".{place}"));
    let time = time(call).map(|time| format!("  at {time}"));
    format!(
        "{}{}  {}({}){}",
        call.number,
        place.unwrap_or_default(),
        call.method.unwrap_or("?"),
        arguments(call, |it| format!("{}: {}", it.name, it.json), ", "),
        time.unwrap_or_default()
    )
}

/// The arguments are JSON already, and may hold what a `Value` cannot, such as a `u128`.
fn json(call: &LoggedCall<'_>) -> String {
    format!(
        r#"{{"call":{},"in_batch":{},"method":{},"arguments":{{{}}},"time":{}}}"#,
        call.number,
        json!(call.in_batch),
        json!(call.method),
        arguments(call, |it| format!("{}:{}", json!(it.name), it.json), ","),
        json!(time(call))
    )
}

pub fn dump(args: &Selection, out: &mut Output) -> Result<Exit, Failure> {
    let session = Session::open(&args.store)?;
    let object = session.object(args.object.as_deref())?;
    let checkpoint = object.checkpoint()?;
    let mut state = session.with_bar("verifying", object.stored_bytes(), || checkpoint.state())?;
    let (calls, later) = (checkpoint.calls, checkpoint.later_calls);
    let damage = checkpoint.damage.clone();
    if out.is_json {
        out.part(format_args!(
            r#"{{"object":{},"type":{},"calls":{calls},"later_calls":{later},"error":{},"state":"#,
            json!(object.name()),
            json!(checkpoint.type_name),
            json!(damage.as_ref().map(problem)),
        ));
    }
    let written = beside_output(&session, state.bytes(), || state.write_json(out));
    if out.is_closed() {
        return Ok(Exit::Done);
    }
    written?;
    out.line(if out.is_json { "}" } else { "" });
    let at_least = if damage.is_some() { "at least " } else { "" };
    out.remark(format_args!(
        "this is the state after call {calls}; it lacks {at_least}{}",
        count(later, "later call")
    ));
    damage.map_or(Ok(Exit::Done), |error| Err(error.into()))
}
