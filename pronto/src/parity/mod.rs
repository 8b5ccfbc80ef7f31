//! The parity module.
