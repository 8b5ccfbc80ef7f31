use pronto::prelude::*;

#[derive(serde::Serialize, serde::Deserialize, Persistent)]
struct State(u8);

#[persistent(name = "State")]
impl State {
    pub async fn waits(&mut self) {}
    pub unsafe fn trusts(&mut self) {}
    pub fn generic<T>(&mut self, _: T) {}
    pub fn bounded(&mut self) where Self: Sized {}
    pub fn conditional(&mut self, #[cfg(unix)] _: u8) {}
    pub fn writes_back(&mut self, _: &mut u8) {}
    pub fn forever(&mut self, _: Option<&'static str>) {}
    pub fn closure(&mut self, _: impl Fn()) {}
    pub fn dynamic(&mut self, _: Box<dyn Send>) {}
    pub fn function(&mut self, _: fn()) {}
    pub fn buried(&mut self, _: Box<&u8>) {}
    pub fn borrows(&mut self) -> Option<&u8> { None }
    pub fn diverges(&mut self) -> ! { panic!() }

    #[op(nmae = "a")]
    pub fn unknown(&mut self) {}
    #[op(name = "")]
    pub fn nameless(&mut self) {}
    #[op(revision = 1, revision = 2)]
    pub fn twice(&mut self) {}
    #[op(skip, revision = 1)]
    pub fn undecided(&mut self) {}
    #[op]
    pub fn consumes(self) {}

    pub fn first(&mut self) {}
    #[op(name = "first")]
    pub fn second(&mut self) {}

    #[op(on_restart)]
    fn with_argument(&mut self, _: u8) {}
    #[op(on_restart)]
    fn shared(&self) {}
    #[op(on_restart)]
    fn handler(&mut self) {}
    #[op(on_restart)]
    fn another(&mut self) {}
}

#[persistent]
impl Drop for State {
    fn drop(&mut self) {}
}

struct Borrowing<'a>(&'a u8);

#[persistent]
impl<'a> Borrowing<'a> {}

#[persistent]
impl dyn Named {}

trait Named {}

fn main() {}
