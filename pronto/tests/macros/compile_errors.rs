//! What the macros refuse, and where the errors point. `TRYBUILD=overwrite` rewrites the expected text.

#[test]
fn unsupported_code_is_refused_at_the_offending_token() {
    trybuild::TestCases::new().compile_fail("tests/ui/*.rs");
}
