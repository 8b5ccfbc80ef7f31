//! Connections: how they are made and secured, and what is said on them.
//!
//! Without [`Tls`], an address that is not loopback is refused before any socket is made.

mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod message;
mod tls;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use tokio::net::TcpStream;

pub use self::frame::Connection;
use self::message::{Answer, Hello};
pub use self::tls::Tls;
use crate::error::{Error, Result};

/// A `host:port` that may be used.
enum Target<'a> {
    Loopback(SocketAddr),
    Secured { host: &'a str, tls: &'a Tls },
}

fn target<'a>(address: &'a str, tls: Option<&'a Tls>) -> Result<Target<'a>> {
    let parts = address
        .rsplit_once(':')
        .and_then(|(host, port)| Some((host, port.parse().ok()?)));
    let (host, port) =
        parts.ok_or_else(|| Error::invalid(format!("{address:?} is not of the form host:port")))?;
    let host = host.trim_matches(['[', ']']);
    if let Some(tls) = tls {
        return Ok(Target::Secured { host, tls });
    }
    // No name is looked up: it might point elsewhere tomorrow.
    let ip = if host == "localhost" {
        Ok(Ipv4Addr::LOCALHOST.into())
    } else {
        host.parse()
    };
    match ip.map(|ip| SocketAddr::new(ip, port)) {
        Ok(address) if address.ip().is_loopback() => Ok(Target::Loopback(address)),
        _ => Err(Error::invalid(format!(
            "{address} is not a loopback address; any other needs certificates, set with tls()"
        ))),
    }
}

/// Checks an address without using it.
pub fn check(address: &str, tls: Option<&Tls>) -> Result<()> {
    target(address, tls).map(drop)
}

pub fn listen(address: &str, tls: Option<&Tls>) -> Result<TcpListener> {
    let listener = match target(address, tls)? {
        Target::Loopback(address) => TcpListener::bind(address),
        Target::Secured { .. } => TcpListener::bind(address),
    };
    let listener = listener.and_then(|it| it.set_nonblocking(true).map(|()| it));
    listener.map_err(|error| Error::io(format!("listen on {address}"), error))
}

/// Secures a connection that has come in, and reads its greeting.
pub async fn accept(stream: TcpStream, tls: Option<&Tls>) -> io::Result<(Connection, Hello)> {
    stream.set_nodelay(true)?;
    let mut connection = match tls {
        Some(tls) => Connection::new(tls.accept(stream).await?),
        None => Connection::new(stream),
    };
    let hello = connection.greeting().await?;
    Ok((connection, hello))
}

/// Connects, greets, and returns the answer. An error that will not pass is [`Error::Refused`].
pub async fn dial(address: &str, tls: Option<&Tls>, hello: &Hello) -> Result<(Connection, Answer)> {
    let target = target(address, tls)?;
    let greet = async {
        let connect = |stream: TcpStream| stream.set_nodelay(true).map(|()| stream);
        let mut connection = match target {
            Target::Loopback(address) => {
                Connection::new(connect(TcpStream::connect(address).await?)?)
            }
            Target::Secured { host, tls } => Connection::new(
                tls.connect(host, connect(TcpStream::connect(address).await?)?)
                    .await?,
            ),
        };
        connection.queue(hello);
        io::Result::Ok((connection.greeting().await?, connection))
    };
    let refused = |reason: &dyn std::fmt::Display| Error::Refused {
        reason: format!("{address} refuses: {reason}"),
    };
    match greet.await {
        Ok((Answer::Refused(reason), _)) => Err(refused(&reason)),
        Ok((answer, connection)) => Ok((connection, answer)),
        // rustls reports a bad certificate, theirs or ours, with this kind too.
        Err(error) if error.kind() == io::ErrorKind::InvalidData => Err(refused(&error)),
        Err(error) => Err(Error::io(format!("reach {address}"), error)),
    }
}

/// Gives up on `work` after `limit`.
pub async fn within<T>(
    limit: std::time::Duration,
    work: impl Future<Output = io::Result<T>>,
) -> io::Result<T> {
    tokio::time::timeout(limit, work).await?
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `listen` and `dial` get their addresses from `target`, which makes no socket.
    #[test]
    fn without_certificates_only_loopback_is_allowed() {
        for address in ["127.0.0.1:1", "localhost:1", "[::1]:1"] {
            assert!(
                matches!(target(address, None), Ok(Target::Loopback(it)) if it.ip().is_loopback())
            );
        }
        for address in [
            "0.0.0.0:1",
            "[::]:1",
            "192.0.2.1:1",
            "node.invalid:1",
            "localhost.invalid:1",
        ] {
            assert!(
                check(address, None)
                    .unwrap_err()
                    .to_string()
                    .contains("needs certificates")
            );
        }
        for address in ["", "127.0.0.1", "127.0.0.1:70000"] {
            assert!(
                check(address, None)
                    .unwrap_err()
                    .to_string()
                    .contains("host:port")
            );
        }
    }
}
