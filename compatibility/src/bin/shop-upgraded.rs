//! The guide's service after the guide's schema change, which `build.rs` applies.

include!(concat!(env!("OUT_DIR"), "/shop/main.rs"));
