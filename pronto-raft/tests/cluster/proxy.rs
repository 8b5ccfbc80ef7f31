//! A TCP proxy in front of one node, which can lose what passes through it.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::thread;

use crate::support::ANY_PORT;

/// What is lost. A connection that has lost a byte stays silent for good, but is not closed.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// All traffic with the nodes that have these ids.
    pub nodes: Vec<u64>,
    /// What the node says to clients, once it has greeted them.
    pub replies: bool,
    /// Nothing is lost by this, but what the node says to other nodes is held back.
    pub delay: std::time::Duration,
}

#[derive(Default)]
struct Rules {
    target: Option<SocketAddr>,
    faults: Faults,
    is_closed: bool,
}

pub struct Proxy {
    pub address: String,
    rules: Arc<Mutex<Rules>>,
}

impl Proxy {
    pub fn start() -> Self {
        let listener = TcpListener::bind(ANY_PORT).unwrap();
        let proxy = Self {
            address: listener.local_addr().unwrap().to_string(),
            rules: Arc::default(),
        };
        let rules = proxy.rules.clone();
        thread::spawn(move || {
            for caller in listener
                .incoming()
                .flatten()
                .take_while(|_| !rules.lock().unwrap().is_closed)
            {
                let rules = rules.clone();
                thread::spawn(move || relay(caller, &rules));
            }
        });
        proxy
    }

    pub fn lead_to(&self, target: SocketAddr) {
        assert!(target.ip().is_loopback());
        self.rules.lock().unwrap().target = Some(target);
    }

    pub fn target(&self) -> SocketAddr {
        self.rules.lock().unwrap().target.unwrap()
    }

    /// For before a node stops, as its port may then go to anyone.
    pub fn lead_nowhere(&self) {
        self.rules.lock().unwrap().target = None;
    }

    pub fn set(&self, faults: Faults) {
        self.rules.lock().unwrap().faults = faults;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.rules.lock().unwrap().is_closed = true;
        _ = TcpStream::connect(&self.address);
    }
}

fn find<'a>(bytes: &'a [u8], word: &[u8]) -> Option<&'a [u8]> {
    Some(&bytes[bytes.windows(word.len()).position(|it| it == word)? + word.len()..])
}

/// Reads the protocol's name and the first frame.
fn greeting(caller: &mut TcpStream) -> std::io::Result<Vec<u8>> {
    let mut bytes = vec![0; 20];
    caller.read_exact(&mut bytes)?;
    let len = u32::from_le_bytes(bytes[12..16].try_into().unwrap());
    caller.take(len.into()).read_to_end(&mut bytes)?;
    Ok(bytes)
}

fn relay(mut caller: TcpStream, rules: &Mutex<Rules>) -> Option<()> {
    let greeting = greeting(&mut caller).ok()?;
    // A node's greeting has its id, as a MessagePack integer of eight bytes.
    let from = find(&greeting, b"\xa4from\xcf")
        .and_then(|rest| rest.first_chunk())
        .map(|&id| u64::from_be_bytes(id));
    let is_cut = || from.is_some_and(|id| rules.lock().unwrap().faults.nodes.contains(&id));
    let loses_replies = |bytes: &[u8]| {
        from.is_none() && rules.lock().unwrap().faults.replies && find(bytes, b"\xa4Done").is_some()
    };
    let target = rules.lock().unwrap().target?;
    let mut node = TcpStream::connect(target).ok()?;
    caller.set_nodelay(true).and(node.set_nodelay(true)).ok()?;
    let was_cut = is_cut();
    if !was_cut {
        node.write_all(&greeting).ok()?;
    }
    thread::scope(|scope| {
        scope.spawn(|| pump(&caller, &node, |_| was_cut || is_cut()));
        pump(&node, &caller, |bytes| {
            let delay = rules.lock().unwrap().faults.delay;
            from.inspect(|_| thread::sleep(delay));
            was_cut || is_cut() || loses_replies(bytes)
        });
    });
    Some(())
}

fn pump(mut from: &TcpStream, mut to: &TcpStream, loses: impl Fn(&[u8]) -> bool) {
    let (mut buffer, mut is_silent) = (vec![0; 64 << 10], false);
    while let Ok(len @ 1..) = from.read(&mut buffer) {
        is_silent |= loses(&buffer[..len]);
        if !is_silent && to.write_all(&buffer[..len]).is_err() {
            break;
        }
    }
    _ = to.shutdown(Shutdown::Both);
}
