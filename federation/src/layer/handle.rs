use std::time::Duration;

use bytes::Bytes;
use http::Response;
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::driver::{Command, Manner, Stop};
use crate::engine::{Engine, Incoming};
use crate::error::{Error, Result};
use crate::{DeadLetter, SequenceStatus, Status};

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

    /// Puts the message of the dead letter `id` back on its way, behind what is waiting. It gets a new
    /// deadline, and its sender hears nothing more.
    pub async fn replay(&self, id: &str) -> Result<()> {
        let id = id.to_owned();
        self.change(move |engine| engine.clear_dead_letter(&id, true)).await
    }

    /// Deletes the dead letter `id` for good.
    pub async fn purge(&self, id: &str) -> Result<()> {
        let id = id.to_owned();
        self.change(move |engine| engine.clear_dead_letter(&id, false)).await
    }

    /// Stops or resumes all sending to the target. Messages are still accepted, and a pause outlasts
    /// a restart.
    pub async fn set_paused(&self, is_paused: bool) -> Result<()> {
        self.change(move |engine| {
            engine.set_paused(is_paused);
            Ok(())
        })
        .await
    }

    /// The open sequences and groups at both ends.
    pub async fn sequences(&self) -> Result<Vec<SequenceStatus>> {
        self.inspect(|engine| Ok(engine.sequences())).await
    }

    /// Lets the sequence or group `id` take no new messages. An outbound one ends once those that it
    /// has are acknowledged, and the rest go in a new one.
    pub async fn close_sequence(&self, id: &str) -> Result<()> {
        let id = id.to_owned();
        self.change(move |engine| engine.end_sequence(&id, false)).await
    }

    /// Ends the sequence or group `id` at once. What an inbound one holds behind a gap becomes dead
    /// letters. What an outbound one has not had acknowledged goes in a new one, and may arrive twice.
    pub async fn terminate_sequence(&self, id: &str) -> Result<()> {
        let id = id.to_owned();
        self.change(move |engine| engine.end_sequence(&id, true)).await
    }

    /// Makes a change, and waits until it is on disk.
    async fn change(
        &self,
        change: impl FnOnce(&mut Engine) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        self.inspect(change).await?;
        let (sender, confirmed) = oneshot::channel();
        self.commands.send(Command::Confirm(sender)).map_err(|_| Error::Stopped)?;
        confirmed.await.map(drop).map_err(|_| Error::Stopped)
    }

    /// Refuses new messages, goes on delivering for up to `timeout`, and stops the route. It stops
    /// sooner if the target keeps failing. What is left stays in the store, and open sequences go
    /// on when the route is opened again.
    pub async fn drain(&self, timeout: Duration) {
        self.stop(timeout, Manner::Drain).await;
    }

    /// As [`drain`](Self::drain), but keeps trying for all of `timeout`, and also closes and
    /// terminates the sequences towards the target.
    pub async fn finish(&self, timeout: Duration) {
        self.stop(timeout, Manner::Finish).await;
    }

    pub(crate) async fn hand_over(&self, timeout: Duration) {
        self.stop(timeout, Manner::HandOver).await;
    }

    pub(crate) async fn stopped(&self) {
        self.commands.closed().await;
    }

    /// `None` if the route stopped or failed meanwhile, and may or may not have stored the message.
    pub(crate) async fn request(&self, incoming: Incoming) -> Option<Response<Bytes>> {
        let (caller, response) = oneshot::channel();
        self.commands.send(Command::Request(Box::new(incoming), caller)).ok()?;
        response.await.ok()
    }

    async fn stop(&self, timeout: Duration, manner: Manner) {
        let deadline = Instant::now() + timeout.min(LONGEST_STOP);
        if self.commands.send(Command::Stop(Stop { deadline, manner })).is_ok() {
            self.stopped().await;
        }
    }

    pub(crate) async fn inspect<T: Send + 'static>(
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
