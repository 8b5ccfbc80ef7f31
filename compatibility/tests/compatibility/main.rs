//! Pronto as its users meet it: the public API, stores from earlier releases, and whole programs.

mod api;
mod builds;
mod format;
mod guide;
mod manual;
mod moving;
mod readme;
mod upgrades;
mod wordcount;

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };

/// What a test returns.
type Outcome = Result<(), Box<dyn std::error::Error>>;
