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

/// The threads that were left behind.
static LEFT: Mutex<Vec<JoinHandle<()>>> = Mutex::new(Vec::new());

/// Runs `work`, which gives its answer when it has one and then tidies up, and waits for both until
/// `gives_up`. `None` if there was no answer by then.
pub fn run<R: Send + 'static>(
    work: impl FnOnce(&dyn Fn(R)) + Send + 'static,
    mut gives_up: impl FnMut() -> bool,
) -> io::Result<Option<R>> {
    let (sender, receiver) = mpsc::channel();
    let thread = Builder::new()
        .name("pronto-check".to_owned())
        .stack_size(STACK)
        .spawn(move || work(&|answer| _ = sender.send(answer)))?;
    let mut answer = None;
    loop {
        match receiver.recv_timeout(TICK) {
            Ok(given) => answer = Some(given),
            Err(RecvTimeoutError::Disconnected) => {
                thread.join().unwrap_or_else(|panic| resume_unwind(panic));
                return Ok(answer);
            }
            Err(RecvTimeoutError::Timeout) if gives_up() => {
                LEFT.lock().push(thread);
                return Ok(answer);
            }
            Err(RecvTimeoutError::Timeout) => {}
        }
    }
}

/// Whether a thread that was left behind is still there. Another would only join it.
pub fn is_held_up() -> bool {
    let mut left = LEFT.lock();
    left.retain(|thread| !thread.is_finished());
    !left.is_empty()
}
