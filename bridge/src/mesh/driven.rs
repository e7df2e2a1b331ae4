//! A protocol's state machine, given a clock, the wire and the store.

use std::sync::{Arc, LazyLock, Mutex};
use std::time::{Duration, Instant};

use soapbridge_common::Timestamp;
use soapbridge_mesh::{Machine, Shelf};
use soapbridge_storage::Store;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::wire::Wire;
use crate::lock;

#[derive(Debug)]
pub(super) struct Driven<M> {
    machine: Mutex<M>,
    wire: Arc<Wire>,
    channel: u64,
    changed: watch::Sender<()>,
    stopped: CancellationToken,
}

/// A machine with records in the store.
pub(super) trait Durable {
    fn shelf(&mut self) -> &mut Shelf;
}

impl<M: Machine + Send + 'static> Driven<M> {
    pub(super) fn start(wire: &Arc<Wire>, channel: u64, machine: M) -> Arc<Self> {
        let (machine, stopped) = (Mutex::new(machine), wire.child_token());
        let driven = Arc::new(Self {
            machine,
            wire: wire.clone(),
            channel,
            changed: watch::Sender::new(()),
            stopped,
        });
        let weak = Arc::downgrade(&driven);
        wire.listen(channel, move |from, packet| {
            let Ok(packet) = postcard::from_bytes(packet) else { return false };
            let running = weak.upgrade().filter(|driven| !driven.stopped.is_cancelled());
            running.inspect(|driven| {
                driven.with(|machine, now| machine.handle_packet(from, packet, now))
            });
            true
        });
        driven.spawn(driven.clone().keep_time());
        driven
    }

    /// Gives the machine some input, and sends what that calls for.
    pub(super) fn with<T>(&self, act: impl FnOnce(&mut M, Timestamp) -> T) -> T {
        let mut machine = lock(&self.machine);
        let result = act(&mut machine, now());
        while let Some((to, packet)) = machine.poll_send() {
            match postcard::to_stdvec(&packet) {
                Ok(packet) => self.wire.send(self.channel, to, &packet, machine.needs_tcp(to)),
                Err(_) => self
                    .wire
                    .warn(format_args!("a packet for {to} cannot be written, and counts as lost")),
            }
        }
        drop(machine);
        self.changed.send_replace(());
        result
    }

    /// Looks at the machine, or takes output from it.
    pub(super) fn peek<T>(&self, look: impl FnOnce(&mut M) -> T) -> T {
        look(&mut lock(&self.machine))
    }

    /// Waits until `look` finds something.
    pub(super) async fn until<T>(&self, mut look: impl FnMut(&mut M) -> Option<T>) -> T {
        let mut changes = self.changed.subscribe();
        loop {
            if let Some(found) = self.peek(&mut look) {
                return found;
            }
            // The sender lives as long as `self`.
            let _ = changes.changed().await;
        }
    }

    /// Runs `task` until the machine stops.
    pub(super) fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(self.stopped.clone().run_until_cancelled_owned(task));
    }

    pub(super) fn stop(&self) {
        self.stopped.cancel();
    }

    async fn keep_time(self: Arc<Self>) {
        loop {
            let due = self.peek(|machine| machine.poll_timeout());
            tokio::select! {
                () = tokio::time::sleep(due.since(now()).min(Duration::from_secs(60))) => self.with(M::handle_timeout),
                () = self.until(|machine| (machine.poll_timeout() < due).then_some(())) => {}
            }
        }
    }
}

impl<M: Machine + Durable + Send + 'static> Driven<M> {
    /// As [`start`](Self::start), and commits the machine's changes to `store`.
    pub(super) fn start_durable(
        wire: &Arc<Wire>,
        channel: u64,
        machine: M,
        store: Arc<dyn Store>,
    ) -> Arc<Self> {
        let driven = Self::start(wire, channel, machine);
        let keeper = driven.clone();
        driven.spawn(async move {
            // A commit fails only when the store closes.
            while store
                .commit(keeper.until(|machine| machine.shelf().poll_commit()).await)
                .await
                .is_ok()
            {
                keeper.with(|machine, _| machine.shelf().handle_committed());
            }
        });
        driven
    }

    /// Waits until all that has changed so far is on disk.
    pub(super) async fn synced(&self) {
        let barrier = self.peek(|machine| machine.shelf().barrier());
        self.until(|machine| machine.shelf().has_passed(barrier).then_some(())).await;
    }
}

/// The time for timers. It follows the system's clock forwards, but never back.
pub(super) fn now() -> Timestamp {
    static ANCHOR: LazyLock<Mutex<(Instant, Timestamp)>> =
        LazyLock::new(|| Mutex::new((Instant::now(), Timestamp::now())));
    let (mut anchor, wall) = (lock(&ANCHOR), Timestamp::now());
    let steady = anchor.1 + anchor.0.elapsed();
    if wall > steady {
        *anchor = (Instant::now(), wall);
    }
    steady.max(wall)
}
