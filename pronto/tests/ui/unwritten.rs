// They stay warnings even so.
#![deny(warnings)]

use pronto::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, Persistent)]
pub struct User {
    #[serde(skip_serializing, default)]
    pub password_hash: String,
    #[serde(skip_serializing)]
    #[persistent(transient)]
    pub meant: Option<String>,
    #[serde(skip_serializing, skip_deserializing)]
    pub cache: u8,
}

#[derive(Serialize, Deserialize, Persistent)]
pub enum Token {
    #[serde(skip_serializing)]
    Secret(u8),
    #[serde(skip_serializing)]
    #[persistent(transient)]
    Legacy,
    Pair(u8, #[serde(skip_serializing, default)] u8),
}

// Serde writes this field all the same.
#[derive(Serialize, Deserialize, Persistent)]
pub struct Newtype(#[serde(skip_serializing)] pub u8);

fn main() {
    let only_a_failed_build_is_compared = ();
}
