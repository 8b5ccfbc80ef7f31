//! Concurrent operations, guards, batches and waiting for the disk.
//!
//! Linearizability across kills is checked in the tests of `pronto-collections`.

mod batches;
mod deadlocks;
mod durability;
mod locks;
mod panics;
mod support;

// SAFETY: the states here get memory only from their constructors, operations and arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };
