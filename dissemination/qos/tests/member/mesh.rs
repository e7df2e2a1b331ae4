//! A few members on a virtual network, driven as the daemon drives them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use soapbridge_common::Timestamp;
use soapbridge_mesh::Shelf;
use soapbridge_mesh::simulation::{Network, Watcher, address, index};
use soapbridge_qos::{
    Event, Expression, Member, Notification, Packet, Scheme, Settings, Status, Ticket,
};

pub(crate) struct Mesh {
    pub(crate) network: Network<Member>,
    pub(crate) log: Log,
    pub(crate) settings: Settings,
    /// Below this index, members are rendezvous hosts.
    pub(crate) hosts: usize,
    pub(crate) shelves: BTreeMap<usize, Shelf>,
}

#[derive(Default)]
pub(crate) struct Log {
    confirmed: BTreeSet<(usize, Ticket)>,
    pub(crate) notified: BTreeMap<usize, Vec<Notification>>,
    /// These reach only each other.
    pub(crate) island: BTreeSet<usize>,
    /// Nothing more of theirs gets to disk.
    pub(crate) stalled: BTreeSet<usize>,
    /// If set, it collects what is sent.
    pub(crate) packets: Option<Vec<(usize, usize, Packet)>>,
}

impl Mesh {
    pub(crate) fn new(size: usize, hosts: usize, loss: f64, seed: u64) -> Self {
        let mut mesh = Self::empty(hosts, loss, seed);
        (0..size).rev().for_each(|at| mesh.start(at));
        mesh.wait(6);
        mesh
    }

    pub(crate) fn empty(hosts: usize, loss: f64, seed: u64) -> Self {
        let (log, settings, shelves) = Default::default();
        Self { network: Network::new(seed, loss), log, settings, hosts, shelves }
    }

    /// With the shelf that it had when it was killed.
    pub(crate) fn start(&mut self, at: usize) {
        let mut settings = self.settings.clone();
        settings.is_rendezvous = at < self.hosts;
        let shelf = self.shelves.remove(&at).unwrap_or_else(Shelf::in_memory);
        let (entropy, now) = (self.network.entropy.fork(), self.network.now());
        self.network.start(at, Member::open(address(at), settings, shelf, entropy, now).unwrap());
    }

    pub(crate) fn kill(&mut self, at: usize) {
        self.shelves.insert(at, self.network.kill(at).unwrap().shelf().reopen());
    }

    /// Each second, every member gets two live contacts at random.
    pub(crate) fn wait(&mut self, seconds: u64) {
        for _ in 0..seconds {
            let live = self.live();
            for &at in &live {
                let contacts =
                    [(); 2].map(|()| address(live[self.network.entropy.below(live.len())]));
                self.act(at, |member, now| member.set_contacts(&contacts, now));
            }
            self.network.run_for(Duration::from_secs(1), &mut self.log);
        }
    }

    pub(crate) fn act<T>(&mut self, at: usize, act: impl FnOnce(&mut Member, Timestamp) -> T) -> T {
        self.network.act(at, &mut self.log, act).unwrap()
    }

    /// `settings` are `NAME=VALUE`, between spaces.
    pub(crate) fn publish(&mut self, at: usize, alias: &str, settings: &str) -> Ticket {
        let values = settings.split(' ').map(|setting| {
            let (name, text) = setting.split_once('=').unwrap();
            Scheme::default().parse_value(name, text).unwrap()
        });
        self.act(at, |member, now| member.publish(&format!("urn:{alias}"), values, now).unwrap())
    }

    pub(crate) fn subscribe(&mut self, at: usize, text: &str, is_durable: bool) -> Ticket {
        let services = ["a", "b", "c"].map(|alias| (alias.into(), format!("urn:{alias}"))).into();
        let expression = Expression::parse(text, &services, &Scheme::default()).unwrap();
        self.act(at, |member, now| member.subscribe("watch", expression, is_durable, now).unwrap())
    }

    pub(crate) fn is_confirmed(&self, at: usize, ticket: Ticket) -> bool {
        self.log.confirmed.contains(&(at, ticket))
    }

    /// One value of `a` from each notification that a member has had.
    pub(crate) fn told(&self, at: usize, parameter: &str) -> Vec<String> {
        let notifications = self.log.notified.get(&at).into_iter().flatten();
        notifications.map(|it| it.services["a"].values[parameter].to_string()).collect()
    }

    pub(crate) fn status(&self, at: usize) -> Status {
        self.network.member(at).unwrap().status()
    }

    pub(crate) fn host_of(&self, at: usize) -> usize {
        index(self.status(at).served_by.unwrap())
    }

    pub(crate) fn live(&self) -> Vec<usize> {
        self.network.members().map(|(at, _)| at).collect()
    }

    pub(crate) fn total(&self, count: impl Fn(Status) -> usize) -> usize {
        self.network.members().map(|(_, member)| count(member.status())).sum()
    }

    pub(crate) fn is_one_ring(&self) -> bool {
        let mut ring =
            Vec::from_iter(self.live().into_iter().map(|at| (address(at), self.status(at))));
        ring.sort_by_key(|(_, status)| status.id.clone());
        ring.iter().zip(ring.iter().cycle().skip(1)).all(|(one, next)| {
            one.1.successors.first() == Some(&next.0) && next.1.predecessor == Some(one.0)
        })
    }
}

impl Watcher<Member> for Log {
    fn sees_packet(&mut self, from: usize, to: usize, packet: &Packet) -> bool {
        self.packets.iter_mut().for_each(|packets| packets.push((from, to, packet.clone())));
        self.island.contains(&from) == self.island.contains(&to)
    }

    fn sees_step(&mut self, at: usize, member: &mut Member, _micros: u64) {
        while let Some(event) = member.poll_event() {
            match event {
                Event::Confirmed(ticket) => drop(self.confirmed.insert((at, ticket))),
                Event::Notified(it) => self.notified.entry(at).or_default().push(it),
                other => panic!("{other:?} is not expected"),
            }
        }
        if !self.stalled.contains(&at) {
            member.shelf().commit_now();
        }
    }
}
