//! One subscription at a host: its evaluation, and the notifications that its owner has yet to
//! confirm.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use soapbridge_common::Timestamp;
use soapbridge_mesh::hash;

use super::buffer::Buffer;
use crate::directory::Homes;
use crate::packet::Subscription;
use crate::record::{Record, Stamp};

#[derive(Debug)]
pub(super) struct Held {
    pub(super) subscription: Subscription,
    /// For each of the expression's variables, the key of its service.
    pub(super) services: Vec<u64>,
    pub(super) expires: Timestamp,
    pub(super) homes: Option<Homes>,
    /// For each variable, the last change that went into a notification.
    fired: Vec<Stamp>,
    /// Sent one at a time, so that they arrive in order.
    pub(super) queue: VecDeque<Notice>,
    /// It is not served here, but whoever should have sent the queue may have failed to.
    pub(super) is_draining: bool,
}

#[derive(Debug)]
pub(super) struct Notice {
    pub(super) serial: u64,
    /// The same for notices with the same records.
    pub(super) package: u64,
    pub(super) records: Vec<Arc<Record>>,
    made: Timestamp,
}

impl Held {
    pub(super) fn new(
        subscription: Subscription,
        homes: Option<Homes>,
        expires: Timestamp,
    ) -> Self {
        Self {
            services: subscription
                .expression
                .variables
                .iter()
                .map(|it| hash(&it.service))
                .collect(),
            fired: subscription.seen.clone(),
            subscription,
            expires,
            homes,
            queue: VecDeque::new(),
            is_draining: false,
        }
    }

    pub(super) fn renew(&mut self, renewal: Subscription, expires: Timestamp) {
        self.expires = expires;
        let has_restarted = renewal.run != self.subscription.run;
        (self.subscription.run, self.subscription.seen) = (renewal.run, renewal.seen);
        if has_restarted {
            self.rewind();
        }
    }

    /// Forgets what has fired, except what the owner is known to have.
    pub(super) fn rewind(&mut self) {
        self.fired.iter_mut().zip(&self.subscription.seen).for_each(|(fired, seen)| *fired = *seen);
    }

    pub(super) fn is_served_by(&self, host: SocketAddr) -> bool {
        self.homes.is_some_and(|homes| homes.serving.address == host)
    }

    pub(super) fn is_at_home(&self, host: SocketAddr) -> bool {
        self.is_served_by(host) || self.homes.is_some_and(|homes| homes.replica.address == host)
    }

    /// Queues a notice if the expression holds, and one of its values has changed since the last.
    pub(super) fn evaluate(&mut self, buffer: &Buffer, serial: u64, now: Timestamp) {
        let expression = &self.subscription.expression;
        let readings =
            Vec::from_iter(
                expression.variables.iter().zip(&self.services).map(|(variable, &key)| {
                    buffer.get(key)?.record.readings.get(&variable.parameter)
                }),
            );
        let stamps = readings.iter().map(|reading| reading.map(|it| it.stamp).unwrap_or_default());
        if stamps.clone().zip(&self.fired).all(|(stamp, fired)| stamp <= *fired)
            || !expression.holds_at(|at| Some(&(*readings.get(at)?)?.value))
        {
            return;
        }
        self.fired.iter_mut().zip(stamps).for_each(|(fired, stamp)| *fired = stamp.max(*fired));
        let mut keys = self.services.clone();
        keys.sort_unstable();
        keys.dedup();
        let entries = keys.iter().filter_map(|&key| buffer.get(key));
        let package = entries.clone().fold(0, |package, entry| package ^ entry.digest);
        let records = entries.map(|entry| entry.record.clone()).collect();
        if self.queue.len() >= MOST_QUEUED {
            // The first may be under way, and the last has the latest values.
            self.queue.remove(1);
        }
        self.queue.push_back(Notice { serial, package, records, made: now });
    }

    /// A replica keeps notices only for as long as a failure of the serving point could go
    /// unnoticed.
    pub(super) fn forget_old_notices(&mut self, now: Timestamp) {
        self.queue.retain(|notice| now.since(notice.made) < STANDBY);
    }
}

const MOST_QUEUED: usize = 64;
const STANDBY: Duration = Duration::from_secs(15);
