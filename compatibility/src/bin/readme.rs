//! The README's first example, word for word.

include!(concat!(env!("OUT_DIR"), "/readme.rs"));
