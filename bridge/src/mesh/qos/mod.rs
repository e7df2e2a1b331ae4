//! This bridge as a member of the QoS ring.

mod api;
mod gauge;
mod inbox;
mod routes;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use soapbridge_common::Entropy;
use soapbridge_mesh::Shelf;
use soapbridge_qos::{Event, Member, Refusal, Settings, Status, Ticket};
use soapbridge_storage::Store;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

pub(crate) use self::api::{Order, Taken};
pub(crate) use self::gauge::Gauge;
use self::inbox::Inbox;
use super::driven::{Driven, Durable, now};
use super::wire::{Wire, channel};
use crate::failure::{Failure, Result};
use crate::lock;

#[derive(Debug)]
pub(crate) struct Qos {
    member: Arc<Driven<Member>>,
    wire: Arc<Wire>,
    /// Locked only inside the member's lock.
    inbox: Mutex<Inbox>,
    tickets: Mutex<HashMap<Ticket, oneshot::Sender<()>>>,
    /// The subscriptions that end with their command, and when that last asked.
    guests: Mutex<BTreeMap<String, Instant>>,
    /// What works for the routes.
    tasks: Mutex<Vec<AbortOnDropHandle<()>>>,
}

impl Durable for Member {
    fn shelf(&mut self) -> &mut Shelf {
        self.shelf()
    }
}

impl Qos {
    /// Its bit among a member's roles.
    pub(super) const ROLE: u64 = 1;

    pub(super) fn start(
        settings: Settings,
        wire: &Arc<Wire>,
        store: Arc<dyn Store>,
    ) -> Result<Arc<Self>> {
        let opened = Member::open(
            wire.address(),
            settings,
            Shelf::new(store.clone(), channel::QOS),
            Entropy::system(),
            now(),
        )
        .and_then(|mut member| Ok((Inbox::open(&mut member)?, member)));
        let (inbox, member) = opened.map_err(Failure::because("cannot join the QoS ring"))?;
        let qos = Arc::new(Self {
            member: Driven::start_durable(wire, channel::QOS, member, store),
            wire: wire.clone(),
            inbox: Mutex::new(inbox),
            tickets: Mutex::default(),
            guests: Mutex::default(),
            tasks: Mutex::default(),
        });
        qos.member.spawn(qos.clone().serve());
        qos.member.spawn(qos.clone().see_guests_off());
        Ok(qos)
    }

    pub(super) fn introduce(&self, contacts: &[SocketAddr]) {
        self.member.with(|member, now| member.set_contacts(contacts, now));
    }

    pub(super) async fn leave(&self) {
        lock(&self.tasks).clear();
        self.member.with(Member::leave);
        let _ = timeout(Duration::from_secs(1), self.member.synced()).await;
    }

    pub(super) fn report(&self) -> Status {
        self.member.peek(|member| member.status())
    }

    async fn serve(self: Arc<Self>) {
        loop {
            // In one step, so that the commit that marks a notification as handed over also stores it.
            let next = |member: &mut Member| match member.poll_event()? {
                Event::Confirmed(ticket) => Some(Some(ticket)),
                Event::Notified(notification) => {
                    if !lock(&self.inbox).put(member.shelf(), &notification) {
                        self.wire.warn(format_args!("the QoS subscription {:?} is not being read, and loses its oldest notifications", notification.subscription));
                    }
                    Some(None)
                }
                _ => Some(None),
            };
            let ticket = self.member.until(next).await;
            self.member.with(|_, _| {
                ticket
                    .and_then(|ticket| lock(&self.tickets).remove(&ticket))
                    .map(|waiter| waiter.send(()))
            });
        }
    }

    /// Does something that a rendezvous point must confirm, and tells whether one did in time.
    async fn confirm(
        &self,
        act: impl FnOnce(&mut Member, soapbridge_common::Timestamp) -> Result<Ticket, Refusal>,
    ) -> Result<bool, Refusal> {
        let (waiter, confirmed) = oneshot::channel();
        self.member.with(|member, now| {
            let mut tickets = lock(&self.tickets);
            tickets.retain(|_, waiter| !waiter.is_closed());
            act(member, now).map(|ticket| tickets.insert(ticket, waiter))
        })?;
        Ok(timeout(PATIENCE, async { tokio::join!(confirmed, self.member.synced()) }).await.is_ok())
    }

    /// Ends a subscription, with the notifications that wait. Tells whether there was one.
    fn unsubscribe(&self, name: &str) -> bool {
        self.member.with(|member, now| {
            lock(&self.inbox).discard(member.shelf(), name, u64::MAX);
            member.unsubscribe(name, now)
        })
    }

    async fn see_guests_off(self: Arc<Self>) {
        loop {
            sleep(Duration::from_secs(1)).await;
            let gone = Vec::from_iter(
                lock(&self.guests).extract_if(.., |_, asked| asked.elapsed() > 3 * PATIENCE),
            );
            for (name, _) in gone {
                self.unsubscribe(&name);
            }
        }
    }

    /// The next notification of `name` after the one numbered `seen`, which is forgotten.
    async fn next(&self, name: &str, seen: u64) -> Taken {
        self.member.with(|member, _| lock(&self.inbox).discard(member.shelf(), name, seen));
        self.member.until(|member| lock(&self.inbox).first(member.shelf(), name)).await
    }
}

/// Longer than it takes to notice a failed host.
const PATIENCE: Duration = Duration::from_secs(10);
