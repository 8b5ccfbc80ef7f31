//! The service that `docs/guide.md` builds: run, stopped, killed, backed up and upgraded.

use std::collections::BTreeSet;
use std::fs;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use pronto::Store;
use pronto_testkit::{TempDir, files, files_ending};

const PAGE: &str = include_str!("../../../docs/guide.md");
const EXAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/guide");
const FIRST: &str = env!("CARGO_BIN_EXE_shop-first");
const UPGRADED: &str = env!("CARGO_BIN_EXE_shop-upgraded");

struct Service {
    process: Child,
    address: SocketAddr,
}

impl Service {
    fn start(release: &str, store: impl AsRef<Path>) -> Self {
        let mut command = Command::new(release);
        command.arg(store.as_ref()).arg("127.0.0.1:0");
        let (mut process, mut line) = (
            command.stdout(Stdio::piped()).spawn().unwrap(),
            String::new(),
        );
        let mut output = BufReader::new(process.stdout.take().unwrap());
        output.read_line(&mut line).unwrap();
        let address = line.trim().strip_prefix("listening on ");
        let address = address.expect("it starts").parse().unwrap();
        Self { process, address }
    }

    /// The status and the body, as in `200 3`. With no `json` the request is a `GET`.
    fn try_ask(&self, path: &str, json: &str) -> io::Result<String> {
        let method = if json.is_empty() { "GET" } else { "POST" };
        let (mut stream, mut reply) = (TcpStream::connect(self.address)?, String::new());
        let head = format!(
            "content-type: application/json\r\ncontent-length: {}",
            json.len()
        );
        stream.write_all(format!("{method} {path} HTTP/1.0\r\n{head}\r\n\r\n{json}").as_bytes())?;
        stream.read_to_string(&mut reply)?;
        let (head, body) = reply
            .split_once("\r\n\r\n")
            .ok_or(io::ErrorKind::UnexpectedEof)?;
        Ok(format!("{} {body}", head.split(' ').nth(1).unwrap()))
    }

    fn ask(&self, path: &str, json: &str) -> String {
        self.try_ask(path, json).unwrap()
    }

    fn signal(&self, signal: i32) {
        // SAFETY: it only sends a signal, to a child that has not been waited for.
        assert_eq!(unsafe { libc::kill(self.process.id() as i32, signal) }, 0);
    }

    fn stop(mut self, signal: i32) -> ExitStatus {
        self.signal(signal);
        self.process.wait().unwrap()
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// On the file system of the executables, so that a store keeps its build from the first moment.
fn folder() -> TempDir {
    tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap()
}

fn with_one_order(store: impl AsRef<Path>) -> Service {
    let shop = Service::start(FIRST, store);
    assert_eq!(shop.ask("/stock/tea", "3"), "200 3");
    assert_eq!(shop.ask("/orders", r#"{"tea": 2}"#), "200 0");
    shop
}

#[test]
fn the_page_shows_the_examples_files_and_adds_its_dependencies() {
    let sources = files(format!("{EXAMPLE}/src"));
    for path in &sources {
        let (name, code) = (
            path.file_name().unwrap().display(),
            fs::read_to_string(path).unwrap(),
        );
        let block = format!("`src/{name}`:\n\n```rust\n{code}```\n");
        assert!(PAGE.contains(&block), "the guide lacks {block}");
    }
    assert_eq!(PAGE.matches("```rust").count(), sources.len());

    let manifest = fs::read_to_string(format!("{EXAMPLE}/Cargo.toml")).unwrap();
    let needed = manifest.split_once("[dependencies]\n").unwrap().1.lines();
    let needed = needed.filter_map(|line| line.split([' ', '.']).next());
    let added = PAGE
        .lines()
        .filter_map(|line| line.strip_prefix("cargo add "));
    let added = added.flat_map(|line| line.split(' ').take_while(|word| !word.starts_with('-')));
    assert_eq!(BTreeSet::from_iter(added), BTreeSet::from_iter(needed));
}

#[test]
fn the_pages_curl_commands_get_its_answers_with_a_kill_in_between() {
    let (dir, mut asked) = (folder(), 0);
    for part in PAGE.split("with `kill -9`") {
        let shop = Service::start(FIRST, &dir);
        for line in part
            .lines()
            .filter_map(|line| line.strip_prefix("curl localhost:3000"))
        {
            let (request, comment) = line.split_once(" # ").unwrap();
            let (path, json) = request.split_once(" --json ").unwrap_or((request, ""));
            let reply = shop.ask(path.trim(), json.trim_matches([' ', '\'']));
            assert_eq!(&reply[4..], comment.split(", ").next().unwrap());
            asked += 1;
        }
        shop.stop(libc::SIGKILL);
    }
    assert_eq!(asked, 5);
}

#[test]
fn a_refused_request_has_its_own_status_and_changes_nothing() {
    let dir = folder();
    let shop = with_one_order(&dir);
    for (path, json, status) in [
        ("/orders", r#"{"tea": 2}"#, "409"),
        ("/orders", r#"{"tea": 1, "yak": 1}"#, "404"),
        ("/orders", r#"{"tea": -1}"#, "422"),
        ("/stock/tea", "4294967295", "409"),
        ("/orders/1", "", "404"),
    ] {
        assert_eq!(&shop.ask(path, json)[..3], status, "{path} {json}");
    }
    assert_eq!(shop.ask("/stock/tea", ""), "200 1");
}

#[test]
fn ctrl_c_and_sigterm_close_the_store_and_the_next_release_takes_it_over() {
    for signal in [libc::SIGINT, libc::SIGTERM] {
        let dir = folder();
        assert!(with_one_order(&dir).stop(signal).success());
        assert!(files_ending(&dir, ".segment").is_empty(), "a log is left");

        let shop = Service::start(UPGRADED, &dir);
        let old = r#"{"basket":{"tea":2},"placed":null}"#;
        assert!(shop.ask("/orders/0", "").ends_with(old) && PAGE.contains(old));
        assert_eq!(shop.ask("/orders", r#"{"tea": 1}"#), "200 1");
        let new = shop.ask("/orders/1", "");
        assert!(new.contains("secs_since_epoch"), "{new}");
        shop.stop(libc::SIGKILL);
        assert_eq!(Service::start(UPGRADED, &dir).ask("/orders/1", ""), new);
    }
}

#[test]
#[cfg(all(target_os = "linux", target_arch = "x86_64", not(pronto_portable)))]
fn killed_among_orders_and_then_upgraded_it_has_each_as_the_old_release_placed_it() {
    const STOCK: usize = 1_000_000;
    let dir = folder();
    let shop = Service::start(FIRST, &dir);
    shop.ask("/stock/tea", &STOCK.to_string());
    let order = || shop.try_ask("/orders", r#"{"tea": 1}"#).ok();
    let answered = std::thread::scope(|scope| {
        let other = scope.spawn(|| std::iter::from_fn(order).count());
        let mine = std::iter::from_fn(order).take(200).count();
        shop.signal(libc::SIGKILL);
        mine + other.join().unwrap()
    });
    drop(shop);

    let shop = Service::start(UPGRADED, &dir);
    let sold = STOCK - shop.ask("/stock/tea", "")[4..].parse::<usize>().unwrap();
    assert!(answered >= 200 && (answered..=answered + 1).contains(&sold));
    for id in 0..sold {
        let order = shop.ask(&format!("/orders/{id}"), "");
        assert_eq!(order, r#"200 {"basket":{"tea":1},"placed":null}"#);
    }
    assert_eq!(shop.ask("/orders", r#"{"tea": 1}"#), format!("200 {sold}"));
}

#[test]
fn a_backup_of_the_running_service_is_restored_and_then_upgraded() -> crate::Outcome {
    let (dir, backup) = (folder(), folder());
    let shop = with_one_order(&dir);
    Store::options()
        .read_only(true)
        .open(&dir)?
        .backup(&backup)?;
    assert_eq!(shop.ask("/orders", r#"{"tea": 1}"#), "200 1");
    for release in [FIRST, UPGRADED] {
        let restored = Service::start(release, &backup);
        assert_eq!(restored.ask("/stock/tea", ""), "200 1");
        assert!(restored.stop(libc::SIGTERM).success());
    }
    Ok(())
}
