//! Runs the current test again in a child process, to be killed or to die by itself.
//!
//! A test starts with `if let Some(role) = child_role() { .. }`, and its parent half calls
//! [`Child::spawn`] with whatever the child needs to know.

use std::io::{BufRead, BufReader, Write};
use std::process::{self, ChildStdout, Command, ExitStatus, Stdio};

const ROLE: &str = "PRONTO_TEST_ROLE";
/// Tells the child's own lines from those of the test harness.
const PREFIX: &str = "child says: ";

/// What the parent passed to [`Child::spawn`], if this process is a child.
pub fn child_role() -> Option<Vec<String>> {
    Some(
        std::env::var(ROLE)
            .ok()?
            .split('\n')
            .map(str::to_owned)
            .collect(),
    )
}

/// Sends a line to the parent, in one write, so that a kill cannot tear it.
pub fn say(line: impl std::fmt::Display) {
    let line = format!("\n{PREFIX}{line}\n");
    std::io::stdout()
        .write_all(line.as_bytes())
        .expect("the parent is listening");
}

/// A child process. It is killed when this is dropped.
pub struct Child {
    process: process::Child,
    output: BufReader<ChildStdout>,
}

impl Child {
    /// Starts the calling test again, with `role` as its [`child_role`]. Call it on the test's own
    /// thread, whose name is the test's.
    pub fn spawn(role: &[&dyn std::fmt::Display]) -> Self {
        let test = std::thread::current()
            .name()
            .expect("a test thread")
            .to_owned();
        let role: Vec<String> = role.iter().map(ToString::to_string).collect();
        let mut process = Command::new(std::env::current_exe().expect("the test binary"))
            .args([&test, "--exact", "--nocapture", "--quiet"])
            .env(ROLE, role.join("\n"))
            .stdout(Stdio::piped())
            .spawn()
            .expect("the child starts");
        let output = BufReader::new(process.stdout.take().expect("it is piped"));
        Self { process, output }
    }

    /// The process id.
    pub fn id(&self) -> u32 {
        self.process.id()
    }

    /// The next line that the child [said](say), or `None` once it has ended.
    pub fn hear(&mut self) -> Option<String> {
        let mut lines = (&mut self.output).lines().map_while(Result::ok);
        lines.find_map(|line| line.strip_prefix(PREFIX).map(str::to_owned))
    }

    /// Sends SIGKILL, and returns the lines that had not been heard.
    pub fn kill(mut self) -> Vec<String> {
        self.process.kill().expect("the child can be killed");
        self.end().1
    }

    /// Waits for the child, and returns how it ended and the lines that had not been heard.
    pub fn end(mut self) -> (ExitStatus, Vec<String>) {
        let lines = std::iter::from_fn(|| self.hear()).collect();
        (
            self.process.wait().expect("the child can be waited for"),
            lines,
        )
    }

    /// Waits for a child that must succeed, and must say something to show that it ran.
    #[track_caller]
    pub fn succeed(self) -> Vec<String> {
        let (status, lines) = self.end();
        assert!(status.success(), "the child ended with {status}");
        assert!(!lines.is_empty(), "the child said nothing");
        lines
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
