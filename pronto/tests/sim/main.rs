//! A seeded simulator that runs the real store on a disk that loses power, fails and rots, and
//! checks it against a plain model. `docs/internals/testing.md` says how to run it.

mod acts;
mod audit;
mod book;
mod check;
mod crashes;
mod faults;
mod harm;
mod model;
mod mutants;
mod pacing;
mod real_files;
mod run;
mod script;
mod tap;
mod wayward;

// SAFETY: persistent state gets memory only from its constructor, operations and their arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };
