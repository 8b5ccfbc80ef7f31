//! What the code inside an operation can ask for: its logged time and its random values.
//!
//! Old logs are replayed through these functions, so every formula here is part of the file format.

pub mod clock;
pub mod frame;
#[cfg(feature = "rand")]
pub mod rand;
#[cfg(feature = "uuid")]
pub mod uuid;
