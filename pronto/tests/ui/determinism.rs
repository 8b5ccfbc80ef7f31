use std::time::{Instant, SystemTime, UNIX_EPOCH};

use pronto::prelude::*;

mod rand {
    pub fn random() -> u64 {
        4
    }
}

struct Uuid;

impl Uuid {
    fn new_v4() -> String {
        String::new()
    }

    fn now_v7() -> String {
        String::new()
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

    pub fn ids(&mut self) {
        self.0 = Uuid::new_v4() + &Uuid::now_v7();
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
