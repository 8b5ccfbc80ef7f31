use pronto::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
struct Plain;

#[derive(Serialize, Deserialize, Persistent)]
struct State {
    parts: Vec<Plain>,
}

// Safe code cannot borrow another type's fitness for images.
struct Liar(&'static str);

impl Persistent for Liar {
    fn shape() -> pronto::__private::Shape<Self> {
        u64::shape()
    }
}

fn main() {}
