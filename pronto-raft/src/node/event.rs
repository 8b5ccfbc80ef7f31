//! What other tasks tell a client's connection.

use std::collections::VecDeque;

use tokio::sync::mpsc;

use crate::error::Outcome;

/// There is at most one for each open request.
pub enum Event {
    Done(u64, Outcome),
    /// A batch of reads is over, but for these.
    ReadsLeft(VecDeque<Read>),
    /// This node cannot answer, and the client should ask another.
    Deposed,
}

pub type Events = mpsc::UnboundedSender<Event>;

pub struct Read {
    pub serial: u64,
    pub number: u16,
    pub args: Vec<u8>,
}
