use pronto::prelude::*;

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
struct Bank;

#[persistent(parts(loans))]
impl Bank {
    pub fn deposit(&mut self) {}

    #[op(on_restart)]
    fn reopen(&mut self) {}
}

#[persistent(part = loans)]
impl Bank {
    #[op(name = "deposit")]
    pub fn repay(&mut self) {}

    #[op(on_restart)]
    fn recall(&mut self) {}
}

#[persistent(part = unlisted)]
impl Bank {
    pub fn audit(&mut self) {}
}

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
struct Shop;

#[persistent(parts(unwritten))]
impl Shop {}

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
struct Stack<T>(Vec<T>);

#[persistent(parts(twice, twice))]
impl<T> Stack<T> {}

#[persistent(part = unlisted)]
impl<T> Stack<T> {}

fn main() {}
