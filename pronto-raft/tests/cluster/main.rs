//! Clusters on loopback, used through the public API alone.

mod access;
mod calls;
mod faults;
mod members;
mod parts;
mod proxy;
mod support;
mod upgrade;
