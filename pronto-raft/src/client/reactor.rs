//! The thread that the clients of one cluster share.

use tokio::sync::oneshot;

/// A thread that runs links until this is dropped.
pub(super) struct Reactor {
    pub runtime: tokio::runtime::Handle,
    _stop: oneshot::Sender<()>,
}

impl Reactor {
    pub fn start() -> std::io::Result<Self> {
        let ((started, starting), (_stop, stopped)) =
            (std::sync::mpsc::channel(), oneshot::channel());
        std::thread::Builder::new()
            .name("pronto-client".to_owned())
            .spawn(move || {
                match tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()
                {
                    Ok(runtime) => {
                        _ = started.send(Ok(runtime.handle().clone()));
                        _ = runtime.block_on(stopped);
                    }
                    Err(error) => _ = started.send(Err(error)),
                }
            })?;
        Ok(Self {
            runtime: starting.recv().map_err(std::io::Error::other)??,
            _stop,
        })
    }
}
