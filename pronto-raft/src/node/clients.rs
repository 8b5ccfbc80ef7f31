//! Serves one client's connection. It reads no more requests while it is over any of its bounds.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::MissedTickBehavior;

use super::batch::Proposal;
use super::event::{Event, Events, Read};
use super::members;
use super::shared::Shared;
use crate::error::Error;
use crate::machine::Machine;
use crate::model::MAX_VALUE;
use crate::net::Connection;
use crate::net::message::{Answer, Ask, Request, WINDOW};
use crate::value;

/// The bytes of waiting reads, or of unsent answers, at which a connection takes no more.
const HIGH_WATER: usize = MAX_VALUE;
/// The results of calls cannot be held back. A client that leaves this much unread is dropped.
const MAX_UNSENT: usize = 64 << 20;

struct Guest<'a> {
    shared: &'a Arc<Shared>,
    /// Our number for each of its reads. `None` if it calls no methods.
    numbers: Option<Vec<u16>>,
    wants_leader: bool,
    events: Events,
    /// Requests that have no answer yet.
    open: usize,
    reads: VecDeque<Read>,
    read_bytes: usize,
    is_reading: bool,
    /// Ended with the connection.
    tasks: JoinSet<()>,
}

/// Returns what to say last.
pub async fn serve(
    shared: &Arc<Shared>,
    connection: &mut Connection,
    numbers: Option<Vec<u16>>,
    wants_leader: bool,
) -> io::Result<Answer> {
    let (events, mut inbox) = mpsc::unbounded_channel();
    let mut guest = Guest {
        shared,
        numbers,
        wants_leader,
        events,
        open: 0,
        reads: VecDeque::new(),
        read_bytes: 0,
        is_reading: false,
        tasks: JoinSet::new(),
    };
    if !guest.can_be_served() {
        return Ok(shared.elsewhere());
    }
    connection.queue(&shared.welcome());
    let mut pulse = tokio::time::interval(shared.options.election_timeout / 5);
    pulse.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut is_behind = false;
    while connection.unsent() <= MAX_UNSENT {
        is_behind = connection.unsent() >= HIGH_WATER || is_behind && connection.unsent() > 0;
        let has_room = !is_behind && guest.open < WINDOW && guest.read_bytes < HIGH_WATER;
        let has_reads = !is_behind && !guest.is_reading && !guest.reads.is_empty();
        tokio::select! {
            biased;
            Some(event) = inbox.recv() => match event {
                Event::Done(serial, outcome) => {
                    guest.open -= 1;
                    connection.queue(&Answer::Done(serial, outcome));
                }
                Event::ReadsLeft(left) => guest.take_back(left),
                Event::Deposed => break,
            },
            _ = pulse.tick() => match guest.can_be_served() {
                true if connection.unsent() == 0 => connection.queue(&Answer::Pulse(shared.applied())),
                true => {}
                false => break,
            },
            // Before the next receive, unless that has a request at hand to join them.
            request = exchange(connection, has_room), if !has_reads || has_room => match request? {
                Some(request) => guest.take(request).await?,
                None => continue,
            },
            () = std::future::ready(()), if has_reads => guest.start_reads(),
        }
    }
    Ok(shared.elsewhere())
}

/// The next request if there is room for it. Otherwise it only sends what is queued.
async fn exchange(connection: &mut Connection, has_room: bool) -> io::Result<Option<Request<Ask>>> {
    if has_room {
        return connection.receive().await.map(Some);
    }
    let had_more = connection.unsent() > 0;
    connection.flush().await?;
    if had_more {
        Ok(None)
    } else {
        std::future::pending().await
    }
}

impl Guest<'_> {
    fn can_be_served(&self) -> bool {
        match (self.wants_leader, &self.numbers) {
            (true, _) => self.shared.is_leading(),
            (false, Some(_)) => {
                self.shared.applied() > 0
                    && self.shared.failure().is_none()
                    && self.shared.is_member()
            }
            (false, None) => true,
        }
    }

    async fn take(&mut self, Request(tag, ask): Request<Ask>) -> io::Result<()> {
        let stray = || {
            io::Error::new(
                io::ErrorKind::InvalidData,
                "a request does not fit its connection",
            )
        };
        let (shared, events, serial) = (self.shared, self.events.clone(), tag.serial);
        let operations = shared.storage.0.files.model.schema.operations.len();
        self.open += 1;
        match (ask, &self.numbers) {
            (ask, _) if ask.size() > MAX_VALUE => return Err(stray()),
            (Ask::Call(operation, args), Some(_))
                if self.wants_leader && usize::from(operation) < operations =>
            {
                shared
                    .proposer
                    .propose(Proposal {
                        tag,
                        operation,
                        args,
                        events,
                    })
                    .await;
            }
            (Ask::Read(theirs, args), Some(numbers)) => {
                let number = *numbers.get(usize::from(theirs)).ok_or_else(stray)?;
                self.read_bytes += args.len();
                self.reads.push_back(Read {
                    serial,
                    number,
                    args,
                });
            }
            (Ask::Status, _) => {
                _ = events.send(Event::Done(serial, Ok(value::encode(&shared.status()))))
            }
            (Ask::Add(address), None) if address.len() <= 300 => {
                self.answer_later(serial, members::add(shared.clone(), address))
            }
            (Ask::Remove(address), None) if address.len() <= 300 => {
                self.answer_later(serial, members::remove(shared.clone(), address))
            }
            _ => return Err(stray()),
        }
        Ok(())
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task);
    }

    fn answer_later(
        &mut self,
        serial: u64,
        change: impl Future<Output = members::Changed> + Send + 'static,
    ) {
        let events = self.events.clone();
        self.spawn(async move {
            _ = events.send(match change.await {
                Ok(()) => Event::Done(serial, Ok(value::encode(&()))),
                Err(members::Unchanged::Refused(reason)) => {
                    Event::Done(serial, Err(crate::error::Failure::Refused(reason)))
                }
                Err(members::Unchanged::Deposed) => Event::Deposed,
            });
        });
    }

    fn start_reads(&mut self) {
        let (shared, events, is_stale) =
            (self.shared.clone(), self.events.clone(), !self.wants_leader);
        let reads = std::mem::take(&mut self.reads);
        (self.is_reading, self.read_bytes) = (true, 0);
        self.spawn(async move {
            let mut last = Event::Deposed;
            if is_stale || shared.barrier.pass().await {
                let answers = events.clone();
                let left = shared
                    .storage
                    .with(move |machine| run_reads(machine, reads, &answers))
                    .await;
                last = left.map_or(last, Event::ReadsLeft);
            }
            _ = events.send(last);
        });
    }

    fn take_back(&mut self, mut left: VecDeque<Read>) {
        self.read_bytes += left.iter().map(|read| read.args.len()).sum::<usize>();
        left.append(&mut self.reads);
        (self.reads, self.is_reading) = (left, false);
    }
}

/// Answers reads until their results fill the connection's buffer, and returns the rest.
fn run_reads(
    machine: &Machine,
    mut reads: VecDeque<Read>,
    events: &Events,
) -> Result<VecDeque<Read>, Error> {
    let replica = machine.replica.read();
    let state = replica
        .state
        .as_deref()
        .ok_or_else(|| Error::stopped("it has no state"))?;
    let (mut answers, mut bytes) = (Vec::new(), 0);
    while bytes < HIGH_WATER
        && let Some(read) = reads.pop_front()
    {
        let outcome = machine.read(state, read.number, &read.args);
        bytes += outcome.as_ref().map_or(0, Vec::len);
        answers.push(Event::Done(read.serial, outcome));
    }
    answers
        .into_iter()
        .for_each(|answer| _ = events.send(answer));
    Ok(reads)
}
