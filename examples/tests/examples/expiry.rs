//! Deadlines in `kvserver`: they replay the same later, and leave nothing behind.

use pronto::{Durability, prelude::*};
use pronto_testkit::{eventually, temp_dir};
use redis::Commands;

use crate::kvserver::durable::{self, PKeyspace};
use crate::kvserver::keyspace::{Keyspace, Lifetime, SetOptions, Write, now};
use crate::kvserver::server::Backend;
use crate::serving::{Running, serve_if_child};

fn lasting(millis: u64) -> redis::SetOptions {
    redis::SetOptions::default().with_expiration(redis::SetExpiry::PX(millis))
}

#[test]
fn a_later_replay_expires_the_same_keys() {
    serve_if_child();
    let dir = temp_dir();
    let server = Running::start(&dir, Durability::Process);
    let (mut client, mut deadline) = (server.client(), 0);
    // A replay by today's clock would find this key gone before its renewal.
    eventually("a renewal in time", || {
        deadline = now() + 200;
        let mut set = redis::cmd("SET");
        set.arg(("renewed", 1, "PXAT", deadline));
        set.exec(&mut client).unwrap();
        client.expire("renewed", 86_400).unwrap()
    });
    // And it would give these a second life, so that the count went on from 7.
    let _: () = client.set_options("gone", 7, lasting(1)).unwrap();
    let _: () = client.set_options("counter", 7, lasting(1)).unwrap();
    eventually("expiry", || client.exists("counter") == Ok(false));
    assert_eq!(client.incr("counter", 1), Ok(1));
    server.child.kill();

    eventually("the first deadline", || now() > deadline);
    let server = Running::start(&dir, Durability::Process);
    let mut client = server.client();
    let values = client.mget(&["renewed", "gone", "counter"]);
    assert_eq!(values, Ok([Some(1), None, Some(1)]));
    assert_eq!(client.ttl("counter"), Ok(-1));
    assert!((80_000..=86_400).contains(&client.ttl("renewed").unwrap()));
}

#[test]
fn an_idle_server_frees_the_keys_that_expire() {
    serve_if_child();
    let dir = temp_dir();
    let server = Running::start(&dir, Durability::Process);
    let mut pipeline = redis::pipe();
    for key in 0..2500 {
        pipeline.set_options(key, "value", lasting(300));
    }
    assert!(pipeline.exec(&mut server.client()).is_ok());
    let store = Store::options().read_only(true).open(&dir).unwrap();
    let follower: PKeyspace = store.get_object("keyspace").unwrap();
    eventually("an empty keyspace", || {
        follower.catch_up().unwrap();
        let stored = serde_json::to_string(&*follower.read().unwrap()).ok();
        stored == serde_json::to_string(&Keyspace::default()).ok()
    });
}

#[test]
fn writes_around_their_deadlines_replay_to_the_same_state() {
    let (dir, mut random) = (temp_dir(), pronto_testkit::rng());
    let mut keyspace = durable::open(dir.path(), Durability::Process).unwrap();
    for round in 0..3000 {
        let key = &[random.u8(..20)][..];
        let brief = SetOptions {
            lifetime: Some(Lifetime::For(random.i64(1..4))),
            ..SetOptions::default()
        };
        let write = match random.u8(..7) {
            0 => Write::Set(key, b"1", Some(brief)),
            1 => Write::IncrBy(key, 1),
            2 => Write::Expire(key, random.i64(0..4), Vec::new()),
            3 => Write::SAdd(key, vec![b"a", key]),
            4 => Write::HSet(key, vec![[b"a", key]]),
            5 => Write::Append(key, b"0"),
            _ => Write::Sweep,
        };
        keyspace.change(write).unwrap();
        if round % 500 == 499 {
            keyspace.verify().unwrap();
            keyspace.checkpoint().unwrap();
        }
    }
}
