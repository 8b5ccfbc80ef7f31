//! `kvserver` over its socket, in a child process.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::Path;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use pronto::{Durability, Handle};
use pronto_testkit::{Child, child_role, eventually, rounds, say, temp_dir};
use redis::Commands;

use crate::kvserver::server::{Backend, Server};
use crate::kvserver::{durable, keyspace};

/// Inline requests, each with what Redis answered. `|` stands for the end of a line.
const TRANSCRIPT: &str = include_str!("redis-7.0.15.txt");

/// In a child, serves until it is killed.
pub fn serve_if_child() {
    let Some(role) = child_role() else { return };
    let durability = match role[1].as_str() {
        "Power" => Durability::Power,
        _ => Durability::Process,
    };
    let keyspace = durable::open(Path::new(&role[0]), durability).unwrap();
    let server = Server::bind(0).unwrap();
    say(server.address().unwrap());
    server.serve(keyspace).unwrap();
}

/// A server in a child process.
pub struct Running {
    pub child: Child,
    address: SocketAddr,
}

impl Running {
    pub fn start(dir: impl AsRef<Path>, durability: Durability) -> Self {
        let mut child = Child::spawn(&[&dir.as_ref().display(), &format!("{durability:?}")]);
        let address = child.hear().expect("it listens").parse().unwrap();
        Self { child, address }
    }

    pub fn client(&self) -> redis::Connection {
        let client = redis::Client::open(format!("redis://{}", self.address));
        client.unwrap().get_connection().unwrap()
    }

    /// Sends all the pieces before it reads, and returns all that comes back.
    fn exchange<'a>(&self, pieces: impl IntoIterator<Item = &'a [u8]>) -> String {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_nodelay(true).unwrap();
        for piece in pieces {
            stream.write_all(piece).unwrap();
            thread::yield_now();
        }
        stream.shutdown(Shutdown::Write).unwrap();
        let mut replies = String::new();
        stream.read_to_string(&mut replies).unwrap();
        replies.replace("\r\n", "|")
    }
}

#[test]
fn answers_as_redis_does_also_when_killed_between_commands() {
    serve_if_child();
    let dir = temp_dir();
    let lines = TRANSCRIPT.lines().map(|line| line.split_once(" => "));
    for lines in Vec::from_iter(lines.map(Option::unwrap)).chunks(15) {
        let server = Running::start(&dir, Durability::Process);
        for (request, reply) in lines {
            let answer = server.exchange([request.as_bytes(), b"\r\n"]);
            assert_eq!(answer, *reply, "{request}");
        }
    }
}

#[test]
fn a_pipeline_may_arrive_in_any_pieces_and_be_read_late() {
    serve_if_child();
    let dir = temp_dir();
    let server = Running::start(&dir, Durability::Process);
    let requests =
        b"*3\r\n$3\r\nSET\r\n$2\r\n\r\n\r\n$1\r\nv\r\n*0\r\n\r\nget \"\\r\\n\"\nPING\r\n";
    for size in 1..8 {
        assert_eq!(server.exchange(requests.chunks(size)), "+OK|$1|v|+PONG|");
    }
    // Far more, each way, than the sockets hold.
    let value = "v".repeat(1 << 20);
    let ping = format!("*2\r\n$4\r\nPING\r\n${}\r\n{value}\r\n", value.len());
    let replies = server.exchange([ping.as_bytes(); 24]);
    assert!(replies == format!("${}|{value}|", value.len()).repeat(24));
}

#[test]
fn a_broken_or_oversized_request_gets_an_error_and_ends_only_its_connection() {
    serve_if_child();
    let dir = temp_dir();
    let server = Running::start(&dir, Durability::Process);
    let mut bystander = server.client();
    let cases = [
        ("*x\r\n", "invalid multibulk length"),
        ("*2000000\r\n", "invalid multibulk length"),
        ("*1\r\n$200000000\r\n", "invalid bulk length"),
        ("*1\r\n$9223372036854775807\r\n", "invalid bulk length"),
        ("*1\r\n$-1\r\n", "invalid bulk length"),
        (&"*1\r\n".repeat(100_000), "expected '$', got '*'"),
        (&"a".repeat(1 << 20), "too big inline request"),
        ("GET \"a\r\n", "unbalanced quotes in request"),
        ("POST / HTTP/1.1\r\n", "this is no HTTP server"),
    ];
    for (request, error) in cases {
        let replies = server.exchange([b"PING\r\n", request.as_bytes(), b"SET k v\r\n"]);
        assert_eq!(replies, format!("+PONG|-ERR Protocol error: {error}|"));
    }
    assert_eq!(bystander.exists("k"), Ok(false));
}

/// Pushes 0, 1, 2, .. onto `list` until the server dies. Returns how many are acknowledged.
fn push_until_killed(mut client: redis::Connection, list: &[u8], pushes: &AtomicUsize) -> usize {
    let mut len: usize = client.llen(list).unwrap();
    while let Ok(new_len) = client.rpush(list, len) {
        len = new_len;
        pushes.fetch_add(1, Relaxed);
    }
    len
}

#[test]
fn every_acknowledged_write_survives_kills_at_both_levels() {
    serve_if_child();
    let (dir, mut random) = (temp_dir(), pronto_testkit::rng());
    let lists: [&[u8]; 3] = [b"", b"\0\xff\r\n", b"list"];
    let mut server = Running::start(&dir, Durability::Process);
    for round in 0..rounds(8) {
        let (pushes, enough) = (&AtomicUsize::new(0), random.usize(30..200));
        let (clients, mut saver) = (lists.map(|list| (list, server.client())), server.client());
        let acknowledged = thread::scope(|scope| {
            let push =
                |(list, client)| scope.spawn(move || push_until_killed(client, list, pushes));
            let threads = clients.map(push);
            eventually("enough pushes", || pushes.load(Relaxed) >= enough);
            if round % 3 == 1 {
                redis::cmd("SAVE").exec(&mut saver).unwrap();
            }
            server.child.kill();
            threads.map(|thread| thread.join().unwrap())
        });
        let durability = [Durability::Power, Durability::Process][round as usize % 2];
        server = Running::start(&dir, durability);
        for (list, acknowledged) in lists.into_iter().zip(acknowledged) {
            let items: Vec<usize> = server.client().lrange(list, 0, -1).unwrap();
            assert!((acknowledged..=acknowledged + 1).contains(&items.len()));
            assert_eq!(items, Vec::from_iter(0..items.len()));
        }
    }
}

#[test]
fn a_round_under_power_ends_with_all_its_writes_synced_together() {
    let dir = temp_dir();
    let mut backend = durable::open(dir.path(), Durability::Power).unwrap();
    let work = |backend: &mut durable::PKeyspace| {
        for _ in 0..200 {
            backend.change(keyspace::Write::IncrBy(b"n", 1)).unwrap();
        }
    };
    backend.round(work).unwrap();
    let stats = backend.stats();
    assert_eq!((stats.synced_calls, stats.images_off), (200, None));
    assert!(stats.syncs < 100, "{} syncs", stats.syncs);
}
