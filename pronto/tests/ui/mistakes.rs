use pronto::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Debug)]
pub struct Overdrawn;

#[derive(Default, Serialize, Deserialize, Persistent)]
pub struct Bank {
    names: Vec<String>,
}

#[persistent]
impl Bank {
    pub fn withdraw(&mut self) -> Result<(), Overdrawn> {
        Err(Overdrawn)
    }

    fn import(&mut self) -> std::io::Result<()> {
        Ok(())
    }

    pub fn first(&self) -> &str {
        &self.names[0]
    }

    fn first_mut(&mut self) -> &mut String {
        &mut self.names[0]
    }

    #[op(skip)]
    pub fn skipped(&mut self) {}
}

#[derive(Serialize, Persistent)]
struct Town {
    bank: PBank,
}

fn use_it(bank: PBank, borrowed: &PBank) {
    _ = borrowed.first();
    _ = bank.withdraw();
    _ = bank.import();
    _ = bank.first();
    _ = bank.first_mut();
    _ = bank.skipped();
}

fn main() {}
