//! Other crates' kinds of random value, made of the logged time and seed.
//!
//! Old logs are replayed through these functions, so every formula here is part of the file format.

#[cfg(feature = "rand")]
pub mod rand;
#[cfg(feature = "uuid")]
pub mod uuid;
