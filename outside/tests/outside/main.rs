//! Whole programs, run as their users would run them.

mod upgrades;
mod wordcount;
