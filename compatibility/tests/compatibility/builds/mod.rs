//! A program is killed, edited and built again, and the store has its old build replay the log.

#![cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]

mod edits;
mod failures;
mod keeping;
mod security;

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use pronto_testkit::{TempDir, eventually};

const OLD: &str = env!("CARGO_BIN_EXE_old");
const NEW: &str = env!("CARGO_BIN_EXE_new");
/// The till after one sale of the old build, and what the new one makes of that sale.
const ACKNOWLEDGED: &str = "Till { total: 120, shipped: [100] }";
const REWRITTEN: &str = "Till { total: 125, shipped: [] }";

/// A folder with a program, `app`, and its store.
struct Site {
    dir: TempDir,
    store: PathBuf,
}

/// What a run printed.
struct Said {
    out: String,
    err: String,
}

impl Said {
    fn by(command: &mut Command) -> Self {
        let output = command.output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Self {
            out: text(output.stdout),
            err: text(output.stderr),
        }
    }

    #[track_caller]
    fn has(&self, parts: &[&str]) -> &Self {
        for part in parts {
            assert!(
                self.out.contains(part),
                "{part:?} is not in: {}{}",
                self.out,
                self.err
            );
        }
        self
    }

    #[track_caller]
    fn warns(&self, part: &str) -> &Self {
        assert!(
            self.err.contains(part),
            "{part:?} is not in: {}{}",
            self.err,
            self.out
        );
        self
    }

    #[track_caller]
    fn is_quiet(&self) -> &Self {
        assert_eq!(self.err, "", "{}", self.out);
        self
    }

    fn states(&self) -> Vec<&str> {
        self.out
            .lines()
            .filter_map(|line| line.split(" | ").next())
            .collect()
    }
}

impl Site {
    /// With `old` at the path, in a folder that is not cargo's.
    fn deployed() -> Self {
        let dir = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
        let store = dir.path().join("store");
        let site = Self { dir, store };
        site.build(OLD);
        site
    }

    /// With `old` at the path, as if cargo had put it there.
    fn built() -> Self {
        let site = Self::deployed();
        fs::write(site.path(".cargo-lock"), "").unwrap();
        site
    }

    /// After `old` has made calls on `objects`, been killed at once and been replaced by `new`.
    fn edited_after(objects: &str) -> Self {
        let site = Self::built();
        site.run(&format!("trade {objects} --kill"));
        site.build(NEW);
        site
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Replaces the program as cargo does: the old file loses its name, and a new one gets it.
    fn build(&self, program: &str) {
        self.shell(&format!("rm -f app && cp '{program}' app && chmod 755 app"));
    }

    /// Another process writes the executables, as a fork by any test would keep them busy.
    #[track_caller]
    fn shell(&self, script: &str) {
        let status = Command::new("sh")
            .args(["-ec", script])
            .current_dir(&self.dir)
            .status();
        assert!(status.unwrap().success(), "{script}");
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(self.path("app"));
        command
            .arg(&self.store)
            .args(args.split(' '))
            .current_dir(&self.dir);
        command
    }

    fn run(&self, args: &str) -> Said {
        Said::by(&mut self.command(args))
    }

    /// Runs the program until it has shown its first object. It goes on when its stdin is closed.
    fn start(&self, args: &str) -> Child {
        let mut command = self.command(&format!("{args} --wait"));
        let mut child = (command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()).unwrap();
        let mut output = BufReader::new(child.stdout.as_mut().unwrap());
        output.read_line(&mut String::new()).unwrap();
        child
    }

    /// Has `old` trade, and kills it once the store has one build, whose name has `part`.
    fn trade_until_kept(&self, objects: &str, part: &str) {
        let mut program = self.start(&format!("trade {objects} --kill"));
        eventually("the build is kept", || {
            let is_done =
                |it: &PathBuf| it.to_str().unwrap().contains(part) && !it.ends_with("draft");
            matches!(&kept(&self.store)[..], [only] if is_done(only))
        });
        program.wait().unwrap();
    }

    /// The part of a kept build's name that says that all of `app` is hashed.
    fn whole(&self, kind: &str) -> String {
        let size = fs::metadata(self.path("app")).unwrap().len();
        format!("-{kind}-{size}-{size}-")
    }
}

/// The files of the builds under `dir`, at any depth.
fn kept(dir: &Path) -> Vec<PathBuf> {
    let is_build = dir
        .file_name()
        .unwrap()
        .to_str()
        .unwrap()
        .starts_with("pronto-build-");
    let paths = fs::read_dir(dir)
        .into_iter()
        .flatten()
        .flatten()
        .map(|it| it.path());
    paths
        .flat_map(|path| if is_build { vec![path] } else { kept(&path) })
        .collect()
}

fn is_root() -> bool {
    // SAFETY: the call takes nothing, and cannot fail.
    unsafe { libc::geteuid() == 0 }
}
