//! Runs the `pronto` binary on real stores.

mod damage;
mod reading;
mod support;
