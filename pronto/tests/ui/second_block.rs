use pronto::prelude::*;

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
struct Bank;

#[persistent]
impl Bank {
    pub fn deposit(&mut self) {}
}

mod loans {
    #[pronto::persistent]
    impl super::Bank {
        pub fn lend(&mut self) {}
    }
}

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
struct Shop;

#[persistent]
impl Shop {
    pub fn buy(&mut self) {}
}

#[persistent]
impl Shop {
    pub fn sell(&mut self) {}
}

fn main() {}
