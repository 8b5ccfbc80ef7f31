//! Heaps, used as a program would: through the global allocator.

#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

mod capture;
mod collapse;
mod hazards;
mod limits;
mod model;
mod routing;
mod signals;
mod support;

#[global_allocator]
// SAFETY: these tests follow no pointer from a restored heap to the outside.
static ALLOCATOR: pronto_alloc::Allocator =
    unsafe { pronto_alloc::Allocator::new(std::alloc::System) };
