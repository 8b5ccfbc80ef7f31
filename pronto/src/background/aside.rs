//! Runs the user's code for a background thread, which must not wait for ever with it.
//!
//! A `Drop` that prints waits while `main` holds stdout, and `main` waits for the background thread
//! when it closes the store. So such code gets a thread of its own, which can be left behind.

use std::io;
use std::panic::resume_unwind;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{Builder, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;

/// As a main thread has, and as much again.
const STACK: usize = 16 << 20;
const TICK: Duration = Duration::from_millis(50);

/// Runs one piece of work at a time.
#[derive(Default)]
pub struct Aside {
    left_behind: Mutex<Option<JoinHandle<()>>>,
}

/// How a wait stands.
#[derive(Clone, Copy)]
pub struct Waited {
    /// Whether only the tidying is left.
    pub has_answer: bool,
    /// The time since the start, or else since the answer.
    pub time: Duration,
}

impl Aside {
    /// Runs `work`, which gives its answer when it has one and then tidies up, and waits for both
    /// until `gives_up`. `None` if there was no answer by then.
    pub fn run<R: Send + 'static>(
        &self,
        work: impl FnOnce(&dyn Fn(R)) + Send + 'static,
        mut gives_up: impl FnMut(Waited) -> bool,
    ) -> io::Result<Option<R>> {
        let (sender, receiver) = mpsc::channel();
        let thread = Builder::new()
            .name("pronto-check".to_owned())
            .stack_size(STACK)
            .spawn(move || work(&|answer| _ = sender.send(answer)))?;
        // Ticks are counted, so that a program that was suspended blames nobody.
        let (mut answer, mut time) = (None, Duration::ZERO);
        loop {
            let has_answer = answer.is_some();
            match receiver.recv_timeout(TICK) {
                Ok(given) => (answer, time) = (Some(given), Duration::ZERO),
                Err(RecvTimeoutError::Disconnected) => {
                    thread.join().unwrap_or_else(|panic| resume_unwind(panic));
                    return Ok(answer);
                }
                Err(RecvTimeoutError::Timeout) if gives_up(Waited { has_answer, time }) => {
                    *self.left_behind.lock() = Some(thread);
                    return Ok(answer);
                }
                Err(RecvTimeoutError::Timeout) => time += TICK,
            }
        }
    }

    /// Whether the thread that was left behind is still there. Another would only join it.
    pub fn is_held_up(&self) -> bool {
        let left = self.left_behind.lock();
        left.as_ref().is_some_and(|thread| !thread.is_finished())
    }
}
