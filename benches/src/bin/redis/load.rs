//! Puts load on a server: through `redis-benchmark`, and through a small client that fills it.

use std::fmt;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

/// The bytes in a value.
pub const VALUE: usize = 100;
const CLIENTS: u64 = 50;
/// The requests that a fill sends before it reads their replies.
const WINDOW: u64 = 2000;

/// What the clients send.
#[derive(Clone, Copy)]
pub enum Mix {
    Writes,
    TenthWrites,
}

impl fmt::Display for Mix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Writes => "SET",
            Self::TenthWrites => "90% GET, 10% SET",
        })
    }
}

/// Requests a second. `redis-benchmark` sends one command at a time, so a mix takes two of them,
/// which share the clients and the requests.
pub fn rate(port: u16, mix: Mix, keys: u64, requests: u64, pipeline: u64) -> Result<f64> {
    let tenths: &[(&str, u64)] = match mix {
        Mix::Writes => &[("set", 10)],
        Mix::TenthWrites => &[("get", 9), ("set", 1)],
    };
    let start = Instant::now();
    let spawn = |&(test, tenths): &(&str, u64)| {
        let mut command = Command::new("redis-benchmark");
        command.args(["-h", "127.0.0.1", "--csv", "-t", test]);
        let numbers = [
            ("-p", port.into()),
            ("-c", CLIENTS * tenths / 10),
            ("-n", requests * tenths / 10),
            ("-r", keys),
            ("-d", VALUE as u64),
            ("-P", pipeline),
        ];
        for (flag, number) in numbers {
            command.args([flag, &number.to_string()]);
        }
        command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn()
    };
    for child in Vec::from_iter(tenths.iter().map(spawn)) {
        let output = child
            .context("cannot run redis-benchmark")?
            .wait_with_output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "redis-benchmark failed: {errors}");
    }
    Ok(requests as f64 / start.elapsed().as_secs_f64())
}

/// The key that `redis-benchmark` makes of `number`.
pub fn key(number: u64) -> String {
    format!("key:{number:012}")
}

/// Its value: random letters and digits.
pub fn value(number: u64) -> String {
    let mut random = fastrand::Rng::with_seed(number);
    (0..VALUE).map(|_| random.alphanumeric()).collect()
}

/// A connection that sends text and reads single replies.
pub struct Client {
    requests: BufWriter<TcpStream>,
    replies: BufReader<TcpStream>,
}

impl Client {
    pub fn connect(port: u16) -> Result<Self> {
        let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        stream.set_nodelay(true)?;
        Ok(Self {
            requests: BufWriter::with_capacity(1 << 20, stream.try_clone()?),
            replies: BufReader::new(stream),
        })
    }

    fn send(&mut self, words: &[&str]) -> Result<()> {
        write!(self.requests, "*{}\r\n", words.len())?;
        for word in words {
            write!(self.requests, "${}\r\n{word}\r\n", word.len())?;
        }
        Ok(())
    }

    /// The contents of a bulk string, or else the reply's whole line.
    fn receive(&mut self) -> Result<String> {
        self.requests.flush()?;
        let mut reply = String::new();
        self.replies.read_line(&mut reply)?;
        if let Some(Ok(len)) = reply
            .strip_prefix('$')
            .map(|len| len.trim().parse::<usize>())
        {
            reply.clear();
            while reply.len() < len + 2 && self.replies.read_line(&mut reply)? > 0 {}
        }
        Ok(reply.trim_end().to_owned())
    }

    pub fn call(&mut self, words: &[&str]) -> Result<String> {
        self.send(words)?;
        self.receive()
    }

    pub fn expect(&mut self, words: &[&str], expected: &str) -> Result<()> {
        let reply = self.call(words)?;
        ensure!(reply == expected, "{words:?} gave {reply:?}");
        Ok(())
    }

    /// Sets the first `keys` keys, with one `SET` each.
    pub fn fill(&mut self, keys: u64) -> Result<()> {
        for first in (0..keys).step_by(WINDOW as usize) {
            let window = first..keys.min(first + WINDOW);
            for number in window.clone() {
                self.send(&["SET", &key(number), &value(number)])?;
            }
            for _ in window {
                let reply = self.receive()?;
                ensure!(reply == "+OK", "SET gave {reply:?}");
            }
        }
        Ok(())
    }

    /// Lets Redis finish rewriting its log, in a child process that a kill would leave running.
    /// `kvserver` has no `INFO`, and so is killed in the midst of whatever it does.
    pub fn await_rewrite(&mut self) -> Result<()> {
        self.call(&["CONFIG", "SET", "auto-aof-rewrite-percentage", "0"])?;
        while (self.call(&["INFO", "persistence"])?).contains("aof_rewrite_in_progress:1") {
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }
}
