//! Failure as an exception: the restart handler, flush on failure and resumable tasks.

#[expect(dead_code, reason = "its `main` is not called")]
#[path = "../../examples/sort.rs"]
mod sort;

mod flush;
mod restart;
mod tasks;

/// Waits for the end of the process.
fn hang() -> ! {
    loop {
        std::thread::park();
    }
}
