//! What is seen of a run from outside the members.

use std::collections::{BTreeMap, BTreeSet};

use soapbridge_mesh::simulation::{Watcher, index};

use super::workload::told;
use crate::packet::{Operation, Request, ToHost};
use crate::record::Stamp;
use crate::{Event, Member, Packet};

#[derive(Default)]
pub(super) struct Tally {
    pub(super) confirmed: usize,
    /// By member.
    pub(super) notified: BTreeMap<usize, Vec<[f64; 3]>>,
    /// By member, for the subscriptions that went along the ring.
    pub(super) install_hops: BTreeMap<usize, u8>,
    /// By serial, for the publications that went along the ring.
    pub(super) publish_hops: BTreeMap<u64, u8>,
    /// By publication. Notifications at installation belong to none.
    pub(super) trees: BTreeMap<Stamp, Tree>,
    pub(super) is_publishing: bool,
    pub(super) delivery_packets: usize,
}

#[derive(Default)]
pub(super) struct Tree {
    reached: BTreeSet<usize>,
    /// The subscribers, each with the hops of the first copy that was sent to it.
    pub(super) subscribers: BTreeMap<usize, u8>,
}

impl Tree {
    /// The members that only passed it on.
    pub(super) fn intermediates(&self) -> usize {
        self.reached.iter().filter(|member| !self.subscribers.contains_key(member)).count()
    }
}

impl Watcher<Member> for Tally {
    fn sees_packet(&mut self, _from: usize, to: usize, packet: &Packet) -> bool {
        match &packet.operation {
            Operation::Installed { hops: Some(hops), .. } => {
                self.install_hops.insert(to, *hops);
            }
            Operation::ToHost(ToHost::Request {
                hops: Some(hops),
                request: Request::Publish { serial, .. },
            }) => {
                self.publish_hops.insert(*serial, *hops);
            }
            Operation::Deliver(delivery) if self.is_publishing => {
                let cause = delivery.records.iter().map(|record| record.latest()).max();
                let tree = self.trees.entry(cause.unwrap_or_default()).or_default();
                tree.reached.insert(to);
                if delivery.targets.iter().any(|target| index(target.owner.address) == to) {
                    tree.subscribers.entry(to).or_insert(delivery.hops);
                }
                self.delivery_packets += 1;
            }
            _ => {}
        }
        true
    }

    fn sees_step(&mut self, index: usize, member: &mut Member, _micros: u64) {
        while let Some(event) = member.poll_event() {
            match event {
                Event::Confirmed(_) => self.confirmed += 1,
                Event::Notified(it) => self.notified.entry(index).or_default().push(told(&it)),
            }
        }
    }
}
