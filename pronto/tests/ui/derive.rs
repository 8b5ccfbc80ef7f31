use pronto::prelude::*;

#[derive(Persistent)]
struct Borrowing<'a>(&'a str);

#[derive(Persistent)]
union Either {
    number: u8,
}

#[derive(Persistent)]
#[repr(C, packed)]
struct Packed(u8, u32);

#[derive(Persistent)]
#[persistent(nmae = "A")]
#[persistent(version = 0)]
#[persistent(name = "")]
struct BadOptions(#[persistent(skip)] u8);

#[derive(Persistent)]
#[persistent(version = 2, version = 3)]
enum BadVariant {
    #[persistent(foreign)]
    One(u8),
}

#[derive(Persistent)]
#[persistent(from = Packed)]
struct NoVersion;

#[persistent(version = 2)]
struct NoDerive;

fn main() {}
