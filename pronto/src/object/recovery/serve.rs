//! What a kept build does for a later one: replays an object's calls, and sends the state.

use std::io;
use std::marker::PhantomData;

use pronto_files::error::{Divergence, Error, IoContext, Result};
use pronto_files::journal::Folder;
use pronto_files::journal::held::{Held, Since};

use super::goal::{Goal, Placement};
use super::identity::build_mark;
use super::load;
use crate::kept::wire::{self, Channel, Difference, Reply, Request};
use crate::kept::{Served, Service};
use crate::options::{Options, Progress, ReplayCheck};
use crate::stack;
use crate::state::Root;
use crate::stored::Storable;

/// Stands for the service of `T`.
pub struct Replays<T>(PhantomData<T>);

impl<T: Root> Served for Replays<T> {
    const SERVICE: Service = Service {
        mark: build_mark::<T>,
        serve: serve::<T>,
    };
}

fn serve<T: Root>(folder: &Folder, request: &Request, channel: &Channel) -> io::Result<()> {
    let reply = match stack::with(stack::USUAL, || send_state::<T>(folder, request, channel)) {
        Ok(()) => Reply::Done,
        Err(Error::ReplayFailed {
            object,
            call,
            method,
            reason,
            advice,
            ..
        }) => Reply::Refused {
            at: Difference::of(Divergence::new(&object, call, &method, &reason)),
            advice: advice.to_owned(),
        },
        Err(error) => Reply::Failed {
            may_pass: error.io_kind().is_some(),
            reason: wire::brief(error.to_string()),
        },
    };
    channel.send(&reply)
}

fn send_state<T: Root>(folder: &Folder, request: &Request, mut channel: &Channel) -> Result<()> {
    let (path, held) = (
        &folder.path,
        Held::take(folder, Since::Call(request.until))?,
    );
    if held.manifest().lineage != request.lineage {
        return Err(Error::aborted("the history has moved on"));
    }
    let progress = channel.try_clone().doing("answer for", path)?;
    let options = Options::default()
        .read_only(true)
        .replay_check(match request {
            Request {
                is_lenient: true, ..
            } => ReplayCheck::Lenient,
            Request {
                is_strict: true, ..
            } => ReplayCheck::Strict,
            _ => ReplayCheck::Normal,
        })
        .on_progress(
            move |&Progress {
                      replayed, total, ..
                  }| {
                _ = progress.send(&Reply::Progress { replayed, total });
            },
        );
    let goal = Goal::new(Placement::Heap)
        .until(request.until)
        .reporting_progress();
    let loaded = load::load::<T>(&held.folder, held.manifest(), &options, goal)?;
    let replayed = Reply::Replayed {
        calls: loaded.replay.replayed,
        divergence: loaded.replay.findings.divergence.map(Difference::of),
    };
    channel.send(&replayed).doing("answer for", path)?;
    let proof = loaded
        .resident
        .state()
        .serialise(&folder.object, &mut channel, u64::MAX);
    let proof = proof
        .map_err(|fault| fault.at(path))?
        .expect("there is no limit");
    channel.send(&Reply::Done).doing("answer for", path)?;
    drop(loaded.resident);
    let checkpoint = channel.receive().doing("answer for", path)?;
    // The process is about to be ended, which frees the copy.
    proof.check(folder, checkpoint).map(std::mem::forget)
}
