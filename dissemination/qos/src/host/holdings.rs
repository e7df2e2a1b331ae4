//! The subscriptions that a host serves or keeps a replica of.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use soapbridge_common::{Timers, Timestamp};

use super::buffer::Buffer;
use super::held::Held;
use crate::layout::{Layout, Loads, MOST_MARKS};
use crate::overlay::Overlay;
use crate::packet::{Delivery, Operation, Subscription, Target, ToHost};

/// The owner's place on the ring, and its number for the subscription.
pub(super) type Key = (u64, u64);

#[derive(Debug)]
pub(crate) struct Holdings {
    me: SocketAddr,
    held: BTreeMap<Key, Held>,
    by_service: BTreeSet<(u64, Key)>,
    /// Those whose first notice may have to be sent.
    ready: BTreeSet<Key>,
    /// Those whose first notice is under way.
    under_way: BTreeSet<Key>,
    repeats: Timers<Key>,
    handovers: VecDeque<(Key, SocketAddr)>,
    next_serial: u64,
}

impl Holdings {
    pub(super) fn new(me: SocketAddr, first_serial: u64) -> Self {
        Self {
            me,
            held: BTreeMap::new(),
            by_service: BTreeSet::new(),
            ready: BTreeSet::new(),
            under_way: BTreeSet::new(),
            repeats: Timers::default(),
            handovers: VecDeque::new(),
            next_serial: first_serial,
        }
    }

    /// Stores or renews a subscription, unless it is unsound or there is no room.
    pub(super) fn install(
        &mut self,
        subscription: Subscription,
        lease: Duration,
        buffer: &Buffer,
        overlay: &Overlay,
    ) -> bool {
        let (key, expires) = ((subscription.owner.id, subscription.id), overlay.now + lease);
        let (expression, has_room) = (&subscription.expression, self.held.len() < MOST_HELD);
        if !expression.is_sound() || expression.variables.len() != subscription.seen.len() {
            return false;
        }
        if let Some(held) = self.held.get_mut(&key) {
            held.renew(subscription, expires);
        } else if has_room {
            let held = Held::new(subscription, overlay.directory.homes(key.0), expires);
            self.by_service.extend(held.services.iter().map(|&service| (service, key)));
            self.held.insert(key, held);
        } else {
            return false;
        }
        self.evaluate(key, buffer, overlay.now);
        true
    }

    pub(super) fn has(&self, key: Key) -> bool {
        self.held.contains_key(&key)
    }

    pub(super) fn has_owner(&self, owner: u64) -> bool {
        self.held.range((owner, 0)..=(owner, u64::MAX)).next().is_some()
    }

    pub(super) fn remove(&mut self, key: Key) {
        for service in self.held.remove(&key).into_iter().flat_map(|held| held.services) {
            self.by_service.remove(&(service, key));
        }
        self.under_way.remove(&key);
        self.repeats.cancel(key);
    }

    pub(super) fn handle_change(&mut self, service: u64, buffer: &Buffer, now: Timestamp) {
        let involved = self.by_service.range((service, (0, 0))..=(service, (u64::MAX, u64::MAX)));
        for key in Vec::from_iter(involved.map(|&(_, key)| key)) {
            self.evaluate(key, buffer, now);
        }
    }

    pub(super) fn handle_notified(&mut self, key: Key, serial: u64) {
        let Some(held) = self.held.get_mut(&key) else { return };
        if held.queue.front().is_some_and(|notice| notice.serial == serial) {
            held.queue.pop_front();
            held.is_draining &= !held.queue.is_empty();
            self.under_way.remove(&key);
            self.repeats.cancel(key);
            self.ready.insert(key);
        }
    }

    /// Follows the points to their new hosts. This is how a replica restores a failed point.
    pub(super) fn rehome(&mut self, buffer: &Buffer, overlay: &Overlay) {
        let mut moved = Vec::new();
        for (&key, held) in &mut self.held {
            let was_at_home = held.is_at_home(self.me);
            let new = overlay.directory.homes(key.0);
            let old = std::mem::replace(&mut held.homes, new);
            for seat in new.into_iter().flat_map(|new| [new.serving, new.replica]) {
                let has_it = old.is_some_and(|old| [old.serving, old.replica].contains(&seat));
                if was_at_home && !has_it && self.handovers.len() < 2 * MOST_HELD {
                    self.handovers.push_back((key, seat.address));
                }
            }
            if old.map(|old| old.serving) != new.map(|new| new.serving) {
                held.is_draining = !held.queue.is_empty();
                held.rewind();
                moved.push(key);
            }
        }
        moved.into_iter().for_each(|key| self.evaluate(key, buffer, overlay.now));
    }

    pub(super) fn hand_over(&mut self, most: usize, overlay: &mut Overlay) {
        for (key, host) in self.handovers.drain(..most.min(self.handovers.len())) {
            let Some(held) = self.held.get(&key).filter(|_| host != self.me) else { continue };
            let lease_millis = held.expires.since(overlay.now).as_millis() as u64;
            let subscription = held.subscription.clone();
            overlay.insist(host, ToHost::Handover { subscription, lease_millis });
        }
    }

    /// Sends the notices that are ready. Those with the same values share packets down the tree.
    pub(super) fn flush(&mut self, overlay: &mut Overlay) {
        let mut deliveries = BTreeMap::<(u64, u64), Delivery>::new();
        for key in std::mem::take(&mut self.ready) {
            let Some(held) = self.held.get(&key) else { continue };
            let is_served = held.is_served_by(self.me);
            let Some((package, delivery)) = self.delivery(held) else { continue };
            if !self.under_way.insert(key) {
                continue;
            }
            self.repeats.wake_by(key, overlay.now + PATIENCE);
            if is_served {
                let layout = overlay.directory.layout();
                let shared = deliveries.entry((layout.points[layout.before(key.0)].id, package));
                shared.and_modify(|it| it.targets.extend(&delivery.targets)).or_insert(delivery);
            } else {
                send_straight(delivery, overlay);
            }
        }
        for ((point, _), delivery) in deliveries {
            overlay.branch(Some(point), delivery);
        }
    }

    /// Repeats go straight to the owner, in case the tree is broken.
    pub(super) fn repeat(&mut self, overlay: &mut Overlay) {
        for key in self.repeats.take_due(overlay.now) {
            if let Some((_, delivery)) = self.held.get(&key).and_then(|held| self.delivery(held)) {
                send_straight(delivery, overlay);
                self.repeats.wake_by(key, overlay.now + PATIENCE);
            } else {
                self.under_way.remove(&key);
            }
        }
    }

    pub(super) fn expire(&mut self, now: Timestamp) {
        let mut lapsed = Vec::new();
        for (&key, held) in &mut self.held {
            if held.expires <= now {
                lapsed.push(key);
            } else if !held.is_served_by(self.me) && !held.is_draining {
                held.forget_old_notices(now);
            }
        }
        lapsed.into_iter().for_each(|key| self.remove(key));
    }

    /// The owner of each subscription that is served here, in the order of the ring.
    pub(crate) fn served(&self) -> impl Iterator<Item = u64> {
        self.held.iter().filter(|(_, held)| held.is_served_by(self.me)).map(|(key, _)| key.0)
    }

    pub(crate) fn replicas(&self) -> usize {
        let at_home = self.held.values().filter(|held| held.is_at_home(self.me));
        at_home.filter(|held| !held.is_served_by(self.me)).count()
    }

    /// One owner's subscriptions stay together, so no split would relieve a point that has only
    /// those.
    pub(super) fn is_overloaded(&self, layout: &Layout, threshold: usize) -> bool {
        let mut points = vec![(0, None); layout.points.len()];
        self.served().any(|owner| {
            let (count, first) = &mut points[layout.before(owner)];
            *count += 1;
            *first.get_or_insert(owner) != owner && *count > threshold
        })
    }

    pub(super) fn loads(&self) -> Loads {
        let owners = Vec::from_iter(self.served());
        let runs = owners.chunks(owners.len().div_ceil(MOST_MARKS).max(1));
        Loads { marks: runs.map(|run| (run[0], run.len() as u32)).collect() }
    }

    /// A replica evaluates too, so that it has what a failing point did not get to send.
    fn evaluate(&mut self, key: Key, buffer: &Buffer, now: Timestamp) {
        let Some(held) = self.held.get_mut(&key) else { return };
        if held.is_at_home(self.me) {
            self.next_serial = self.next_serial.wrapping_add(1);
            held.evaluate(buffer, self.next_serial, now);
        }
        if !held.queue.is_empty() {
            self.ready.insert(key);
        }
    }

    /// The first notice and its package, if it is for this host to send.
    fn delivery(&self, held: &Held) -> Option<(u64, Delivery)> {
        let notice =
            held.queue.front().filter(|_| held.is_served_by(self.me) || held.is_draining)?;
        let Subscription { owner, id, .. } = held.subscription;
        let targets = vec![Target { owner, id, serial: notice.serial }];
        Some((
            notice.package,
            Delivery { host: self.me, hops: 0, records: notice.records.clone(), targets },
        ))
    }
}

fn send_straight(delivery: Delivery, overlay: &mut Overlay) {
    if let Some(owner) = delivery.targets.first().map(|target| target.owner.address) {
        overlay.outbox.send(owner, Operation::Deliver(Delivery { hops: 1, ..delivery }));
    }
}

/// Then a new subscription is not confirmed, and its owner keeps trying.
const MOST_HELD: usize = 100_000;
const PATIENCE: Duration = Duration::from_secs(1);
