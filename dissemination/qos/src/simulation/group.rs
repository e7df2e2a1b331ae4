//! A ring under simulation, and the steps of a run.

use std::f64::consts::LOG2_E;
use std::time::Duration;

use soapbridge_mesh::Shelf;
use soapbridge_mesh::simulation::{Network, address, index};

use super::tally::Tally;
use super::workload::{Goal, Levels, Style, uri, values};
use crate::overlay::Hop;
use crate::{Member, Settings};

pub(super) struct Group {
    pub(super) network: Network<Member>,
    pub(super) tally: Tally,
    nodes: usize,
    tickets: usize,
}

impl Group {
    /// Lets the members join, each through one that came before. The ring doubles every second.
    pub(super) fn grow(nodes: usize, loss: f64, seed: u64) -> Self {
        let network = Network::new(seed, loss);
        let mut group = Self { network, tally: Tally::default(), nodes, tickets: 0 };
        for at in 0..nodes {
            let network = &mut group.network;
            let settings = Settings {
                is_rendezvous: at < HOSTS,
                split_threshold: usize::MAX,
                ..Settings::default()
            };
            let (entropy, now) = (network.entropy.fork(), network.now());
            let mut member = Member::open(address(at), settings, Shelf::in_memory(), entropy, now)
                .expect("a shelf in memory can be read");
            member.set_contacts(&[address(network.entropy.below(at / 2))], now);
            network.start(at, member);
            network.run_for(Duration::from_secs_f64(LOG2_E / (at + 8) as f64), &mut group.tally);
        }
        group.network.run_for(SETTLING, &mut group.tally);
        group.run_until(|group| group.is_whole() && group.agrees());
        group
    }

    pub(super) fn subscribe(&mut self, goals: &[(usize, Goal)], style: Style) {
        for &(owner, goal) in goals {
            for (name, expression) in goal.expressions(style).into_iter().enumerate() {
                let subscribe =
                    |it: &mut Member, now| it.subscribe(&name.to_string(), expression, false, now);
                self.network.act(owner, &mut self.tally, subscribe);
                self.tickets += 1;
            }
            self.network.run_for(Duration::from_secs(1) / goals.len() as u32, &mut self.tally);
        }
        self.run_until(|group| group.tally.confirmed >= group.tickets);
        self.network.run_for(Duration::from_secs(1), &mut self.tally);
    }

    /// Each waits until the hosts have the one before. That gives the brute force an order to go
    /// by.
    pub(super) fn publish(&mut self, publications: impl IntoIterator<Item = (usize, Levels)>) {
        for (service, levels) in publications {
            let publish = |it: &mut Member, now| it.publish(&uri(service), values(levels), now);
            self.network.act(self.nodes - 1 - service % self.nodes, &mut self.tally, publish);
            self.tickets += 1;
            self.run_until(|group| {
                let mut digests =
                    group.hosts().flat_map(|it| &it.host).map(|it| it.buffer.digests());
                let first = digests.next();
                group.tally.confirmed >= group.tickets && digests.all(|it| Some(it) == first)
            });
        }
    }

    /// Lowers the threshold so that the points split until there are `points`.
    pub(super) fn split(&mut self, subscriptions: usize, points: usize) {
        for host in 0..HOSTS {
            self.network.act(host, &mut self.tally, |member, _| {
                member.settings.split_threshold = subscriptions / points;
                member.settings.most_points = points;
            });
        }
        self.run_until(|group| {
            let loads = group.loads();
            loads.len() == points && loads.iter().sum::<usize>() == subscriptions && group.agrees()
        });
        self.network.run_for(Duration::from_secs(2), &mut self.tally);
    }

    /// The subscriptions that each point serves, as its host reports.
    pub(super) fn loads(&self) -> Vec<usize> {
        let points = self.hosts().flat_map(|host| host.status().points);
        points.filter_map(|point| point.subscriptions).collect()
    }

    /// The hops from `owner` to the point before it, clockwise over the members' own tables.
    pub(super) fn ferry_hops(&self, owner: usize) -> Option<usize> {
        let mut overlay = &self.network.member(owner)?.overlay;
        let layout = overlay.directory.layout();
        let point = layout.points[layout.before(overlay.me.id)].id;
        for hops in 0..self.nodes {
            match overlay.next_hop(point)? {
                Hop::Member(next) => overlay = &self.network.member(index(next))?.overlay,
                Hop::Host(host) => return Some(hops + usize::from(host != overlay.me.address)),
            }
        }
        None
    }

    /// Whether each member knows its true successor.
    pub(super) fn is_whole(&self) -> bool {
        let mut ring = Vec::from_iter(self.network.members().map(|(_, member)| &member.overlay));
        ring.sort_by_key(|overlay| overlay.me.id);
        let next = ring.iter().cycle().skip(1);
        ring.iter().zip(next).all(|(it, next)| it.ring.own.peers().first() == Some(&next.me))
    }

    /// Runs until `is_done`, but no longer than a sound ring could need.
    pub(super) fn run_until(&mut self, is_done: impl Fn(&Self) -> bool) {
        let (mut step, start) = (Duration::from_millis(20), self.network.now());
        loop {
            self.network.run_for(step, &mut self.tally);
            if is_done(self) || self.network.now().since(start) > PATIENCE {
                return;
            }
            step = (step * 2).min(Duration::from_millis(250));
        }
    }

    fn hosts(&self) -> impl Iterator<Item = &Member> {
        (0..HOSTS).filter_map(|host| self.network.member(host))
    }

    fn agrees(&self) -> bool {
        let mut digests = self.network.members().map(|(_, it)| it.overlay.directory.digest());
        let first = digests.next();
        digests.all(|digest| Some(digest) == first)
    }
}

/// One for each point, after the split too.
const HOSTS: usize = 10;
const SETTLING: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(30);
