//! One session: a task that keeps a connection, and sends each request again until it is answered.
//!
//! A request keeps its tag over all its sendings, which is what lets the cluster apply it once.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use pronto_files::entropy::word as entropy;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, MissedTickBehavior};

use super::reactor::Reactor;
use super::seek::{Miss, PAUSE, Seeker};
use crate::entry::Tag;
use crate::error::{Error, Failure, Outcome, Result};
use crate::net::Connection;
use crate::net::message::{Answer, Ask, Request, WINDOW};

/// No more requests are taken while this much is waiting to be written.
const HIGH_WATER: usize = 4 << 20;
/// How far a session's newest request may be ahead of its oldest. Nodes remember 4096.
const MAX_SPREAD: u64 = 4000;
/// How often deadlines are looked at.
const SWEEP: Duration = Duration::from_millis(25);

pub struct Link {
    queue: mpsc::Sender<Job>,
    timeout: Duration,
    _reactor: Arc<Reactor>,
}

struct Job {
    ask: Ask,
    deadline: Instant,
    reply: oneshot::Sender<Result<Outcome>>,
    /// See [`Tag::since`]. It is fixed by the first sending.
    since: u64,
    sendings: u32,
}

impl Link {
    pub(super) fn new(reactor: Arc<Reactor>, seeker: Seeker, timeout: Duration) -> Self {
        let (queue, queued) = mpsc::channel(WINDOW);
        let session = Session {
            id: entropy(),
            seeker,
            queued,
            open: BTreeMap::new(),
            next_serial: 0,
            applied: 0,
        };
        reactor.runtime.spawn(session.run());
        Self {
            queue,
            timeout,
            _reactor: reactor,
        }
    }

    pub async fn ask(&self, ask: Ask) -> Result<Outcome> {
        let (reply, replied) = oneshot::channel();
        let job = Job {
            ask,
            deadline: Instant::now() + self.timeout,
            reply,
            since: 0,
            sendings: 0,
        };
        _ = self.queue.send(job).await;
        replied.await.map_err(|_| Error::InDoubt {
            reason: "the client's thread has ended".to_owned(),
        })?
    }
}

impl Job {
    /// `error` is for a request that cannot have changed anything.
    fn fail(self, error: &Error) {
        let is_harmless = self.sendings == 0 || matches!(self.ask, Ask::Read(..) | Ask::Status);
        let in_doubt = || Error::InDoubt {
            reason: error.to_string(),
        };
        _ = self.reply.send(Err(if is_harmless {
            error.clone()
        } else {
            in_doubt()
        }));
    }
}

struct Session {
    id: u64,
    seeker: Seeker,
    queued: mpsc::Receiver<Job>,
    /// The requests that have no answer yet, by serial number.
    open: BTreeMap<u64, Job>,
    next_serial: u64,
    /// The cluster has applied at least this many entries.
    applied: u64,
}

impl Session {
    async fn run(mut self) {
        while let Some(job) = self.queued.recv().await {
            self.admit(job);
            while let Some(deadline) = self.open.values().map(|job| job.deadline).min() {
                match self.seeker.round(deadline).await {
                    Ok((connection, welcome)) => {
                        self.applied = self.applied.max(welcome.applied);
                        self.seeker.problem = "the node did not answer in time".to_owned();
                        // A node that greets and then turns us away must not be asked without rest.
                        let rested = Instant::now() + PAUSE;
                        self.seeker.problem = self.converse(connection).await;
                        tokio::time::sleep_until(rested).await;
                    }
                    Err(Miss::ForGood(error)) => std::mem::take(&mut self.open)
                        .into_values()
                        .for_each(|job| job.fail(&error)),
                    Err(Miss::ForNow) => {}
                }
                while self.has_room()
                    && let Ok(job) = self.queued.try_recv()
                {
                    self.admit(job);
                }
                self.sweep();
            }
        }
    }

    fn floor(&self) -> u64 {
        self.open
            .first_key_value()
            .map_or(self.next_serial, |(&serial, _)| serial)
    }

    fn has_room(&self) -> bool {
        self.open.len() < WINDOW && self.next_serial - self.floor() < MAX_SPREAD
    }

    fn admit(&mut self, job: Job) -> u64 {
        self.open.insert(self.next_serial, job);
        self.next_serial += 1;
        self.next_serial - 1
    }

    /// Ends the requests that are overdue or that nobody waits for. Returns whether one was overdue.
    fn sweep(&mut self) -> bool {
        self.open.retain(|_, job| !job.reply.is_closed());
        let (now, before) = (Instant::now(), self.open.len());
        for (_, job) in self.open.extract_if(.., |_, job| job.deadline <= now) {
            job.fail(&Error::Unavailable {
                reason: self.seeker.problem.clone(),
            });
        }
        self.open.len() < before
    }

    fn send(&mut self, connection: &mut Connection, serial: u64) {
        let floor = self.floor();
        if let Some(job) = self.open.get_mut(&serial) {
            if job.sendings == 0 {
                job.since = self.applied;
            }
            job.sendings += 1;
            connection.queue(&Request(
                Tag {
                    session: self.id,
                    serial,
                    floor,
                    since: job.since,
                },
                &job.ask,
            ));
        }
    }

    /// Returns why the connection was left.
    async fn converse(&mut self, mut connection: Connection) -> String {
        let (mut unsent, mut heard) = (self.floor(), Instant::now());
        let mut sweeps = tokio::time::interval(SWEEP);
        sweeps.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            while connection.unsent() < HIGH_WATER
                && let Some((&serial, _)) = self.open.range(unsent..).next()
            {
                self.send(&mut connection, serial);
                unsent = serial + 1;
            }
            let is_idle = self.open.is_empty();
            tokio::select! {
                biased;
                job = self.queued.recv(), if self.has_room() => match job {
                    Some(job) => _ = self.admit(job),
                    None => {
                        self.open.clear();
                        return "the client was dropped".to_owned();
                    }
                },
                _ = sweeps.tick(), if !is_idle => {
                    // A node whose disk hangs still sends pulses, so an overdue call also counts.
                    if self.sweep() || heard.elapsed() > self.seeker.patience {
                        return "the node did not answer in time".to_owned();
                    }
                }
                answer = connection.receive() => {
                    heard = Instant::now();
                    match answer {
                        Ok(Answer::Done(serial, outcome)) => self.finish(serial, outcome),
                        Ok(Answer::Pulse(applied)) => self.applied = self.applied.max(applied),
                        Ok(Answer::Elsewhere(leader)) => {
                            self.seeker.hint = leader;
                            return "the leader lost its majority".to_owned();
                        }
                        Ok(_) => return "the node's answer makes no sense".to_owned(),
                        Err(error) => return error.to_string(),
                    }
                }
            }
        }
    }

    fn finish(&mut self, serial: u64, outcome: Outcome) {
        match (self.open.remove(&serial), outcome) {
            // Its only sending was turned down, so it can start afresh.
            (Some(job), Err(Failure::Expired)) if job.sendings == 1 => {
                _ = self.admit(Job { sendings: 0, ..job })
            }
            (Some(job), outcome) => _ = job.reply.send(Ok(outcome)),
            (None, _) => {}
        }
    }
}
