//! The collections against their twins in std, their stored forms, and concurrent histories.

mod calls;
mod format;
mod images;
mod keyed;
mod linearizability;
mod read_back;
mod sequences;
mod twins;
mod versions;

// SAFETY: the states here get memory only from their constructors, operations and arguments.
#[global_allocator]
static ALLOCATOR: pronto::Allocator = unsafe { pronto::Allocator::new(std::alloc::System) };
