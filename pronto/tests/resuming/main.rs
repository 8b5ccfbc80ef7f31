//! Failure as an exception: the restart handler, flush on failure and resumable tasks.

mod flush;
mod restart;
mod tasks;

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

/// Waits for the end of the process.
fn hang() -> ! {
    loop {
        std::thread::park();
    }
}
