//! A member as the host of rendezvous points.

mod buffer;
mod held;
mod holdings;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use soapbridge_common::Timestamp;
use soapbridge_mesh::hash;

use self::buffer::Buffer;
use self::holdings::Holdings;
use crate::Settings;
use crate::directory::Standing;
use crate::layout::{Loads, MOST_MARKS};
use crate::overlay::Overlay;
use crate::packet::{Operation, Request, Subscription, ToHost};
use crate::record::{Record, accused};

#[derive(Debug)]
pub(crate) struct Host {
    pub(crate) buffer: Buffer,
    pub(crate) holdings: Holdings,
    term: u64,
    /// Ticks since each other host was heard. Unlike time, they stand still while this one is
    /// stalled.
    silences: BTreeMap<SocketAddr, u32>,
    /// Ticks since any member was heard.
    solitude: u32,
    /// The answers so far, while this host wants to split a point.
    survey: Option<BTreeMap<SocketAddr, Loads>>,
    ticks: usize,
    /// The tick at which the directory last changed.
    changed: usize,
    pub(crate) next_tick: Timestamp,
}

impl Host {
    pub(crate) fn new(overlay: &mut Overlay) -> Self {
        let (me, term) = (overlay.me.address, overlay.now.as_millis());
        overlay.directory.set_standing(me, Standing { term, is_gone: false });
        Self {
            buffer: Buffer::default(),
            holdings: Holdings::new(me, overlay.entropy.number()),
            term,
            silences: BTreeMap::new(),
            solitude: 0,
            survey: None,
            ticks: 0,
            changed: 0,
            next_tick: overlay.now,
        }
    }

    pub(crate) fn hear(&mut self, from: SocketAddr) {
        self.solitude = 0;
        self.silences.entry(from).and_modify(|silence| *silence = 0);
    }

    pub(crate) fn handle(&mut self, from: SocketAddr, operation: ToHost, overlay: &mut Overlay) {
        match operation {
            ToHost::Request { hops, request: Request::Install(subscription) } => {
                self.install(subscription, hops, true, overlay);
            }
            ToHost::Serve { hops, subscription } => {
                self.install(subscription, hops, false, overlay)
            }
            ToHost::Request { request: Request::Publish { sender, serial, record }, .. } => {
                self.handle_publish(sender, serial, record, overlay);
            }
            ToHost::Handover { subscription, lease_millis } => {
                if !self.holdings.has((subscription.owner.id, subscription.id)) {
                    let lease = LEASE.min(Duration::from_millis(lease_millis));
                    self.holdings.install(subscription, lease, &self.buffer, overlay);
                }
            }
            ToHost::Remove { owner, id } => self.holdings.remove((owner, id)),
            ToHost::Notified { owner, id, serial } => {
                self.holdings.handle_notified((owner, id), serial)
            }
            ToHost::Spread { point, limit, record } => {
                spread(point, limit, &record, overlay);
                self.store(&[record], overlay);
            }
            ToHost::Compare(digests) => self.buffer.handle_compare(from, &digests, overlay),
            ToHost::Records(records) => drop(self.store(&records, overlay)),
            ToHost::Present(keys) => self.buffer.handle_present(from, &keys),
            ToHost::Survey(digest) => {
                if digest == overlay.directory.digest() && self.is_settled() {
                    overlay.outbox.send(from, ToHost::Loads(digest, self.holdings.loads()));
                }
            }
            ToHost::Loads(digest, loads) => {
                let is_host = overlay.directory.hosts().any(|seat| seat.address == from);
                if let Some(survey) = &mut self.survey
                    && is_host
                    && digest == overlay.directory.digest()
                    && loads.marks.len() <= MOST_MARKS
                {
                    survey.insert(from, loads);
                }
            }
        }
    }

    /// Starts a new term if the directory has this host as gone, or as it was before a restart.
    pub(crate) fn defend(&mut self, overlay: &mut Overlay) {
        let (me, alive) = (overlay.me.address, Standing { term: self.term, is_gone: false });
        if let Some(standing) = overlay.directory.standing(me).filter(|&it| it != alive) {
            self.term = standing.term.saturating_add(1);
        }
        overlay.directory.set_standing(me, Standing { term: self.term, is_gone: false });
    }

    pub(crate) fn handle_directory(&mut self, overlay: &mut Overlay) {
        let (me, directory) = (overlay.me.address, &overlay.directory);
        let others = directory.hosts().map(|seat| seat.address).filter(|&host| host != me);
        let silence = |host| (host, self.silences.get(&host).copied().unwrap_or(0));
        self.silences = others.map(silence).collect();
        (self.survey, self.changed) = (None, self.ticks);

        let points = directory.layout().points.iter().enumerate();
        let held = points.filter(|&(at, _)| directory.host(at) == Some(me));
        overlay.ring.set_points(&Vec::from_iter(held.map(|(_, point)| point.id)));
        // Before the handovers, so that the others know what those are for.
        self.silences.keys().for_each(|&host| overlay.send_charter(host, true));
        self.holdings.rehome(&self.buffer, overlay);
    }

    pub(crate) fn handle_timeout(&mut self, settings: &Settings, overlay: &mut Overlay) {
        if overlay.now < self.next_tick {
            return;
        }
        self.next_tick = overlay.now + TICK;
        self.ticks += 1;
        self.watch_hosts(overlay);
        // A host that hears nobody is more likely cut off itself. Only its own subscribers need to
        // know.
        self.solitude = self.solitude.saturating_add(1);
        let may_judge = self.solitude < SILENT_TICKS / 2 || self.holdings.has_owner(overlay.me.id);
        for record in self.buffer.call_roll(may_judge, overlay) {
            tracing::info!(service = record.service, "its provider does not answer");
            self.publish(record, overlay);
        }
        self.holdings.hand_over(HANDOVERS, overlay);
        self.holdings.repeat(overlay);
        if self.ticks.is_multiple_of(4) {
            self.holdings.expire(overlay.now);
            self.relieve(settings, overlay);
        }
    }

    pub(crate) fn flush(&mut self, overlay: &mut Overlay) {
        self.holdings.flush(overlay);
    }

    /// Gives its points up, and hands their subscriptions over.
    pub(crate) fn resign(mut self, overlay: &mut Overlay) {
        overlay.directory.dismiss(overlay.me.address);
        self.handle_directory(overlay);
        self.holdings.hand_over(usize::MAX, overlay);
    }

    /// The paper's InstallAroundRP: it is stored here, and one hop back along the reverse ring.
    fn install(
        &mut self,
        subscription: Subscription,
        hops: Option<u8>,
        is_first: bool,
        overlay: &mut Overlay,
    ) {
        let Subscription { owner, id, .. } = subscription;
        let Some(homes) = overlay.directory.homes(owner.id) else { return };
        if !self.holdings.install(subscription.clone(), LEASE, &self.buffer, overlay) {
            return;
        }
        if homes.serving.address == overlay.me.address {
            self.recall_announcements(&subscription, overlay);
            overlay.outbox.send(owner.address, Operation::Installed { id, hops });
        } else if is_first {
            let hops = hops.map(|hops| hops.saturating_add(1));
            overlay.insist(homes.serving.address, ToHost::Serve { hops, subscription });
        }
    }

    /// An announcement may outlive all hosts at a subscriber. The provider must hear of it to
    /// refute it.
    fn recall_announcements(&self, subscription: &Subscription, overlay: &mut Overlay) {
        for (variable, &seen) in subscription.expression.variables.iter().zip(&subscription.seen) {
            if seen.is_announcement()
                && let Some(entry) = self.buffer.get(hash(&variable.service))
                && entry.record.stamp(&variable.parameter) < seen
            {
                tell_accused(&Arc::new(entry.record.failed_at(seen)), overlay);
            }
        }
    }

    fn handle_publish(
        &mut self,
        sender: SocketAddr,
        serial: u64,
        record: Arc<Record>,
        overlay: &mut Overlay,
    ) {
        let key = hash(&record.service);
        // A former provider that leaves does not take the service with it.
        let is_displaced =
            self.buffer.get(key).is_some_and(|it| it.record.claimed > record.claimed);
        if !(is_displaced && accused(&record).is_some()) {
            self.publish(record.clone(), overlay);
        }
        let known = self.buffer.get(key).map(|entry| entry.record.clone());
        if let Some(record) = known.or(record.readings.is_empty().then_some(record)) {
            overlay.outbox.send(sender, Operation::Stored { serial: Some(serial), record });
        }
    }

    /// The paper's PublishQoSInfo, from the point after the provider.
    fn publish(&mut self, record: Arc<Record>, overlay: &mut Overlay) {
        let at = overlay.directory.after(record.provider.id);
        let point = overlay.directory.layout().points[at].id;
        for record in self.store(&[record], overlay) {
            spread(point, point, &record, overlay);
        }
    }

    /// Returns the records that have changed. All are stored before any subscription is evaluated.
    fn store(&mut self, records: &[Arc<Record>], overlay: &mut Overlay) -> Vec<Arc<Record>> {
        let keys = Vec::from_iter(records.iter().filter_map(|record| self.buffer.merge(record)));
        let mut changed = Vec::new();
        for key in keys {
            self.holdings.handle_change(key, &self.buffer, overlay.now);
            changed.extend(self.buffer.get(key).map(|entry| entry.record.clone()));
        }
        changed.iter().for_each(|record| tell_accused(record, overlay));
        changed
    }

    fn watch_hosts(&mut self, overlay: &mut Overlay) {
        let in_turn = self.silences.keys().nth(self.ticks % self.silences.len().max(1));
        if let Some(&host) = in_turn {
            overlay.outbox.send(host, ToHost::Compare(self.buffer.digests()));
        }
        for (&host, silence) in &mut self.silences {
            *silence += 1;
            if *silence >= SILENT_TICKS {
                tracing::info!(%host, "a rendezvous host does not answer; others take its points");
                overlay.directory.dismiss(host);
            } else if *silence > 2 {
                overlay.ring.ping(host, 0, false);
            }
        }
    }

    /// Splits an overloaded point, once every host has said where its load lies.
    fn relieve(&mut self, settings: &Settings, overlay: &mut Overlay) {
        let Settings { split_threshold, most_points, .. } = *settings;
        let layout = overlay.directory.layout();
        let answers = self.survey.take().unwrap_or_default();
        if !self.is_settled()
            || layout.points.len() >= most_points
            || !self.holdings.is_overloaded(layout, split_threshold)
        {
            return;
        }
        let hosts = overlay.directory.hosts().map(|seat| seat.address);
        let awaited = Vec::from_iter(hosts.filter(|host| !answers.contains_key(host)));
        if awaited.is_empty() {
            let marks = answers.into_values().flat_map(|loads| loads.marks).collect();
            if let Some(layout) = layout.split(Loads { marks }, split_threshold, most_points) {
                tracing::info!(points = layout.points.len(), "an overloaded point has split");
                overlay.directory.set_layout(layout);
            }
            return;
        }
        self.survey = Some(answers);
        let digest = overlay.directory.digest();
        awaited.into_iter().for_each(|host| overlay.insist(host, ToHost::Survey(digest)));
    }

    /// Loads mean little while subscriptions are on the move.
    fn is_settled(&self) -> bool {
        self.ticks >= self.changed + SETTLING_TICKS
    }
}

/// The paper's BinaryDeliveryinRPring.
fn spread(point: u64, limit: u64, record: &Arc<Record>, overlay: &mut Overlay) {
    for (at, limit) in overlay.directory.layout().branches(point, limit) {
        let point = overlay.directory.layout().points[at].id;
        if let Some(host) = overlay.directory.host(at) {
            overlay.insist(host, ToHost::Spread { point, limit, record: record.clone() });
        }
    }
}

/// If the provider lives after all, it says so at once.
fn tell_accused(record: &Arc<Record>, overlay: &mut Overlay) {
    if let Some(provider) = accused(record) {
        overlay.outbox.send(provider, Operation::Stored { serial: None, record: record.clone() });
    }
}

const TICK: Duration = Duration::from_millis(250);
/// Five seconds, and some sixteen questions, before a host or a provider is given up.
const SILENT_TICKS: u32 = 20;
const SETTLING_TICKS: usize = 12;
/// Three renewals.
const LEASE: Duration = Duration::from_secs(30);
/// For each tick, so that a new host is not flooded.
const HANDOVERS: usize = 256;
