//! The two macros, and the descriptions and walks of state that the derive feeds.

#![deny(warnings)]
// The types under test are meant to be awkward.
#![allow(clippy::type_complexity)]

mod arguments;
mod callees;
mod chance;
mod compile_errors;
#[cfg(any(
    feature = "bytes",
    feature = "chrono",
    feature = "indexmap",
    feature = "rust_decimal",
    feature = "serde_json",
    feature = "time",
    feature = "uuid"
))]
mod features;
mod generics;
mod handles;
mod order;
mod parts;
mod shapes;
mod support;
mod table;
mod walks;
