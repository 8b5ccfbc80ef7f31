//! The README's first example.

use std::process::Command;

#[test]
fn the_example_goes_on_from_its_last_run_and_the_library_prints_nothing() {
    let dir = pronto_testkit::temp_dir();
    for expected in ["savings: 5\n", "savings: 10\n"] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_readme"));
        let output = command.current_dir(&dir).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected);
        assert!(output.status.success());
    }
}
