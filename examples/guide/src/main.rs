//! A shop that survives crashes: `shop [FOLDER] [ADDRESS]`.

mod http;
mod orders;
mod shop;
mod stock;
#[cfg(test)]
mod tests;

use pronto::{ReplayCheck, prelude::*};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let mut args = std::env::args().skip(1);
    let folder = args.next().unwrap_or("shop-data".into());
    let address = args.next().unwrap_or("127.0.0.1:3000".into());

    let options = Store::options().replay_check(ReplayCheck::Strict);
    let store = options.open(folder)?;
    let app = http::router(store.get_or_create("shop")?);

    let mut ctrl_c = signal(SignalKind::interrupt())?;
    let mut sigterm = signal(SignalKind::terminate())?;
    let stop = async move {
        tokio::select! {
            _ = ctrl_c.recv() => {}
            _ = sigterm.recv() => {}
        }
    };

    let listener = TcpListener::bind(address).await?;
    println!("listening on {}", listener.local_addr()?);
    let server = axum::serve(listener, app);
    server.with_graceful_shutdown(stop).await?;
    Ok(store.close()?)
}
