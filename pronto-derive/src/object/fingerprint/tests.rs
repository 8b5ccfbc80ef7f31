use super::*;

fn of_text(method: &str) -> u64 {
    of_method(&syn::parse_str(method).unwrap())
}

fn of_body(body: &str) -> u64 {
    of_text(&format!("fn f(&mut self) {{ {body} }}"))
}

#[test]
fn name_visibility_docs_and_comments_do_not_count() {
    assert_eq!(
        of_text("fn add(&mut self, n: u8) { self.0 += n; }"),
        of_text(
            "/** Adds. */ #[inline] pub fn plus(\n&mut self,\nn: u8,\n) {\n/// Why.\nself.0 /* so */ += n; // done\n}"
        ),
    );
}

#[test]
fn what_rustfmt_changes_does_not_count() {
    for (before, after) in [
        ("g(a, b)", "g(a, b,)"),
        ("g(a)", "g(a,)"),
        ("S { a, b }", "S { a, b, }"),
        ("g::<A, B>()", "g::<A, B,>()"),
        ("let v: Vec::<u8> = g::<>();", "let v: Vec<u8> = g();"),
        ("let v: Vec<Vec<u8> > = a;", "let v: Vec<Vec<u8>> = a;"),
        (
            "match a { 1 => g(), _ => h() }",
            "match a { 1 => { g() } _ => { h() }, }",
        ),
        (
            "match a { | 1 | 2 => g!(), | _ => {} }",
            "match a { 1 | 2 => { g!() } _ => {} }",
        ),
        (
            "match a { _ => return 1, }",
            "match a { _ => { return 1; } }",
        ),
        ("a.map(|x,| x + 1)", "a.map(|x| { x + 1 })"),
        (
            "assert!(a.all(|x| x > 1))",
            "assert!(a.all(|x| { x > 1 }),)",
        ),
        ("vec!(g(|| 1); 2)", "vec![g(|| { 1 }); 2]"),
        ("loop { break }; g();;", "loop { break; } g();"),
        ("((a + b)) * c", "(a + b) * c"),
        (
            "use b::{d, c}; use a::{e}; g()",
            "use a::e; use b::{c, d}; g()",
        ),
        ("fn g<T>() where T: A {}", "fn g<T>() where T: A, {}"),
        ("#[allow(unused)] let a = 1;", "let a = 1;"),
    ] {
        assert_eq!(of_body(before), of_body(after), "{before}");
    }
}

#[test]
fn a_change_of_meaning_counts() {
    for (before, after) in [
        ("a + 1", "a + 2"),
        ("a + 1", "a - 1"),
        ("(a + b) * c", "a + b * c"),
        ("g((a,))", "g((a))"),
        ("let (a,) = b;", "let (a) = b;"),
        ("g(\"a b\")", "g(\"a  b\")"),
        ("g(); h();", "h(); g();"),
        ("a.map(|x| { g(x) })", "a.map(|x| { g(x); })"),
        ("use a::g; g()", "use b::g; g()"),
        ("m!(a => 1)", "m!(a => 2)"),
        ("a[doc]", "a"),
        ("#[cfg(unix)] g();", "g();"),
    ] {
        assert_ne!(of_body(before), of_body(after), "{before}");
    }
    assert_ne!(
        of_text("fn f(&mut self, a: u8) {}"),
        of_text("fn f(&mut self, a: u16) {}")
    );
    assert_ne!(
        of_text("fn f(&mut self, a: u8, b: u8) {}"),
        of_text("fn f(&mut self, b: u8, a: u8) {}")
    );
    assert_ne!(of_revision(1), of_revision(2));
}
