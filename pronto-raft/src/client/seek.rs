//! Finds a node that will serve: tries the addresses in turn, and follows each hint of a leader once.

use std::time::Duration;

use tokio::time::{Instant, sleep, timeout_at};

use crate::error::Error;
use crate::net::message::{Answer, Hello, Welcome};
use crate::net::{self, Connection, Tls};

/// The wait for a greeting until a node has said how long it may take.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);
/// The wait between two rounds.
pub const PAUSE: Duration = Duration::from_millis(20);

pub struct Seeker {
    /// Those that were given, then those that the last node named.
    addresses: Vec<String>,
    given: usize,
    tls: Option<Tls>,
    hello: Hello,
    /// Where to try first.
    pub hint: Option<String>,
    /// Where the last connection went. It is tried last, in case it hangs.
    last: Option<String>,
    /// The cluster that answered first. No other is taken for it.
    cluster: Option<u64>,
    pub patience: Duration,
    /// What went wrong last.
    pub problem: String,
}

/// Why a round found no node.
pub enum Miss {
    ForNow,
    /// Every node that answered refused.
    ForGood(Error),
}

impl Seeker {
    pub fn new(addresses: Vec<String>, tls: Option<Tls>, hello: Hello) -> Self {
        let problem = "no node answered in time".to_owned();
        Self {
            given: addresses.len(),
            addresses,
            tls,
            hello,
            hint: None,
            last: None,
            cluster: None,
            patience: FIRST_PATIENCE,
            problem,
        }
    }

    fn wants_leader(&self) -> bool {
        matches!(
            self.hello,
            Hello::Client {
                wants_leader: true,
                ..
            }
        )
    }

    /// Tries each address once, but none past `deadline`.
    pub async fn round(&mut self, deadline: Instant) -> Result<(Connection, Welcome), Miss> {
        let mut ahead: Vec<_> = self.addresses.iter().rev().cloned().collect();
        ahead.sort_by_key(|address| Some(address) != self.last.as_ref());
        let (mut tried, mut refusal, mut has_hope) = (Vec::new(), None, false);
        while let Some(address) = self
            .hint
            .take()
            .filter(|_| self.wants_leader())
            .or_else(|| ahead.pop())
        {
            if tried.contains(&address) {
                continue;
            }
            let dialing = net::dial(&address, self.tls.as_ref(), &self.hello);
            let outcome = timeout_at(deadline.min(Instant::now() + self.patience), dialing).await;
            match outcome {
                Ok(Ok((connection, Answer::Welcome(welcome))))
                    if self.cluster.is_none() || self.cluster == welcome.cluster =>
                {
                    self.settle_on(address, &welcome);
                    return Ok((connection, welcome));
                }
                Ok(Ok((_, Answer::Elsewhere(leader)))) => {
                    self.problem = format!("{address} knows of no leader that has a majority");
                    (self.hint, has_hope) = (leader, true);
                }
                Ok(Ok(_)) => self.problem = format!("{address} belongs to another cluster"),
                Ok(Err(error @ (Error::Refused { .. } | Error::InvalidInput { .. }))) => {
                    self.problem = error.to_string();
                    refusal = Some(error);
                }
                Ok(Err(error)) => self.problem = error.to_string(),
                Err(_) if Instant::now() >= deadline => return Err(Miss::ForNow),
                Err(_) => (self.problem, has_hope) = (format!("{address} does not answer"), true),
            }
            tried.push(address);
        }
        if let Some(error) = refusal.filter(|_| !has_hope) {
            return Err(Miss::ForGood(error));
        }
        sleep(PAUSE).await;
        Err(Miss::ForNow)
    }

    fn settle_on(&mut self, address: String, welcome: &Welcome) {
        (self.cluster, self.last) = (welcome.cluster, Some(address));
        self.patience = welcome.patience.min(Duration::from_secs(3600));
        if self.wants_leader() {
            self.addresses.truncate(self.given);
            self.addresses.extend(welcome.addresses.iter().cloned());
        }
    }
}
