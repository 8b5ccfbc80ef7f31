use pronto::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Plain;

#[derive(Serialize, Deserialize, Persistent)]
struct State {
    parts: Vec<Plain>,
}

fn main() {}
