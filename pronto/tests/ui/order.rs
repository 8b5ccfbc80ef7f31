#![deny(warnings)]

use std::collections::HashSet;

use pronto::prelude::*;

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
pub struct Queue {
    waiting: HashSet<u64>,
    done: Vec<u64>,
}

#[persistent]
impl Queue {
    pub fn take_any(&mut self) -> Option<u64> {
        self.waiting.iter().next().copied()
    }

    pub fn finish_all(&mut self) {
        for job in &self.waiting {
            self.done.push(*job);
        }
    }
}

fn main() {}
