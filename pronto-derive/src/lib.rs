//! The macros of Pronto.
