use std::time::{Instant, SystemTime, UNIX_EPOCH};

use pronto::prelude::*;

mod rand {
    pub fn random() -> u64 {
        4
    }
}

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
struct State(String);

#[persistent]
impl State {
    pub fn clock(&mut self) {
        self.0 = format!("{:?} {:?}", SystemTime::now(), UNIX_EPOCH.elapsed());
    }

    #[op]
    pub fn dice(&self) -> u64 {
        rand::random()
    }

    pub fn through_helpers(&mut self) {
        self.0 = self.helper();
    }

    fn helper(&self) -> String {
        Self::user()
    }

    fn user() -> String {
        std::env::var("USER").unwrap_or_default()
    }

    pub fn plain_read(&self) -> Instant {
        Instant::now()
    }

    #[op(allow_nondeterminism)]
    pub fn excused(&mut self) {
        self.plain_read();
    }
}

fn main() {}
