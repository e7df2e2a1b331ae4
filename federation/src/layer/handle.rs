use std::time::Duration;

use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::driver::{Command, Stop};
use crate::engine::Engine;
use crate::error::{Error, Result};
use crate::{DeadLetter, Status};

/// Watches and stops a running route. The route runs for as long as a handle or a service of it
/// exists.
#[derive(Clone, Debug)]
pub struct Handle {
    pub(super) commands: mpsc::UnboundedSender<Command>,
}

impl Handle {
    /// How the route is doing.
    pub async fn status(&self) -> Result<Status> {
        self.inspect(|engine| engine.status()).await
    }

    /// Fails if the route is not running.
    pub async fn ready(&self) -> Result<()> {
        self.inspect(|_| Ok(())).await
    }

    /// The route's dead letters, oldest first.
    pub async fn dead_letters(&self) -> Result<Vec<DeadLetter>> {
        self.inspect(|engine| engine.dead_letters()).await
    }

    /// Refuses new messages, goes on delivering for up to `timeout`, and stops the route. It stops
    /// sooner if the target keeps failing. What is left stays in the store, and open sequences go
    /// on when the route is opened again.
    pub async fn drain(&self, timeout: Duration) {
        self.stop(timeout, false).await;
    }

    /// As [`drain`](Self::drain), but keeps trying for all of `timeout`, and also closes and
    /// terminates the sequences towards the target.
    pub async fn finish(&self, timeout: Duration) {
        self.stop(timeout, true).await;
    }

    async fn stop(&self, timeout: Duration, is_thorough: bool) {
        let deadline = Instant::now() + timeout.min(LONGEST_STOP);
        if self.commands.send(Command::Stop(Stop { deadline, is_thorough })).is_ok() {
            self.commands.closed().await;
        }
    }

    async fn inspect<T: Send + 'static>(
        &self,
        look: impl FnOnce(&mut Engine) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (sender, result) = oneshot::channel();
        let inspect = move |engine: &mut Engine| drop(sender.send(look(engine)));
        self.commands.send(Command::Inspect(Box::new(inspect))).map_err(|_| Error::Stopped)?;
        result.await.map_err(|_| Error::Stopped)?
    }
}

/// Keeps the deadline within what an `Instant` can hold.
const LONGEST_STOP: Duration = Duration::from_secs(10 * 365 * 86_400);
