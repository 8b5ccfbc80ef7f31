//! Everything that is printed goes through here, and so is escaped: any text may be stored text.
//!
//! A failed write is remembered, and later ones do nothing. A closed pipe is not a failure, so a
//! command still ends with its verdict.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, BufWriter, ErrorKind, StdoutLock, Write};

use pronto_files::{CallRange, Error};
use serde_json::{Value, json};

use crate::exit::{Exit, Failure};

/// Standard output and standard error.
pub struct Output {
    pub is_json: bool,
    stdout: BufWriter<StdoutLock<'static>>,
    error: Option<io::Error>,
}

impl Output {
    pub fn new(is_json: bool) -> Self {
        // Output into a file that passes `ulimit -f` is then an error like any other.
        // SAFETY: ignoring a signal runs no code of ours.
        unsafe { libc::signal(libc::SIGXFSZ, libc::SIG_IGN) };
        Self {
            is_json,
            stdout: BufWriter::new(io::stdout().lock()),
            error: None,
        }
    }

    /// Prints one line, of text or of JSON.
    pub fn line(&mut self, line: impl Display) {
        self.part(line);
        _ = self.write_all(b"\n");
    }

    /// Prints the start of a line.
    pub fn part(&mut self, text: impl Display) {
        _ = self.write_all(escape(&text.to_string()).as_bytes());
    }

    /// Whether nothing more can be printed.
    pub fn is_closed(&self) -> bool {
        self.error.is_some()
    }

    /// Prints a remark on standard error, unless the output is JSON.
    pub fn remark(&mut self, remark: impl Display) {
        _ = self.flush();
        if !self.is_json {
            to_stderr(remark);
        }
    }

    pub fn complain(&self, Failure { exit, message }: &Failure) {
        match self.is_json {
            true => to_stderr(json!({ "error": message, "exit_code": *exit as u8 })),
            false => to_stderr(format_args!("error: {message}")),
        }
    }

    pub fn finish(&mut self) -> Result<(), Failure> {
        _ = self.flush();
        match &self.error {
            Some(error) if error.kind() != ErrorKind::BrokenPipe => Err(Failure {
                exit: Exit::Failed,
                message: format!("cannot write the output: {error}"),
            }),
            _ => Ok(()),
        }
    }

    fn attempt(&mut self, step: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> io::Result<()> {
        if self.error.is_none() {
            self.error = step(&mut self.stdout).err();
        }
        (self.error.as_ref()).map_or(Ok(()), |error| Err(error.kind().into()))
    }
}

/// For the library's JSON, which is escaped already.
impl Write for Output {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.attempt(|out| out.write_all(bytes))?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.attempt(|out| out.flush())
    }
}

fn to_stderr(line: impl Display) {
    _ = writeln!(io::stderr(), "{}", escape(&line.to_string()));
}

/// Spells out what could steer a terminal. The spelling is JSON's, so one line of JSON stays valid.
fn escape(text: &str) -> Cow<'_, str> {
    use pronto_codec::steers_terminal;
    if !text.contains(steers_terminal) {
        return text.into();
    }
    let spell = |character: char| match steers_terminal(character) {
        true => format!("\\u{:04x}", u32::from(character)),
        false => character.to_string(),
    };
    text.chars().map(spell).collect::<String>().into()
}

/// A count with its noun, as in "1 call" and "2 calls".
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

pub fn range_json(calls: CallRange) -> Value {
    json!({ "first": calls.first, "last": calls.last })
}

/// What is wrong, without the advice that the library adds to damage.
pub fn problem(error: &Error) -> String {
    match error {
        Error::Damaged {
            path,
            problem,
            missing,
            ..
        } => format!("{} {problem}, which costs {missing}", path.display()),
        other => Failure::from(other.clone()).message,
    }
}
