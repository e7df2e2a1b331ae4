//! Proxies on a virtual network whose links come and go.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use soapbridge_mesh::simulation::{Network, Watcher, address};
use soapbridge_mesh::{Machine, Parcel, Shelf};
use soapbridge_proxy::{
    Event, Id, Kind, Offer, Outcome, Packet, Proxy, Reply, Settings, Submission,
};

#[derive(Default)]
struct World {
    links: BTreeSet<(usize, usize)>,
    runs: BTreeMap<Vec<u8>, u32>,
    replies: BTreeMap<Id, Vec<u8>>,
    /// By link.
    payloads: BTreeMap<(usize, usize), u32>,
    value: u64,
    polls: u32,
    /// Commits wait while this is set, so that a crash loses them.
    is_disk_slow: bool,
}

impl Watcher<Proxy> for World {
    fn sees_packet(&mut self, from: usize, to: usize, packet: &Packet) -> bool {
        let text = format!("{packet:?}");
        *self.payloads.entry((from, to)).or_default() +=
            u32::from(text.contains("(Carry(") || text.contains("(Update("));
        self.links.contains(&(from.min(to), from.max(to)))
    }

    fn sees_step(&mut self, _: usize, proxy: &mut Proxy, micros: u64) {
        let now = soapbridge_mesh::simulation::timestamp(micros);
        while let Some(event) = proxy.poll_event() {
            match event {
                // As a service that is safe to call again would be. The daemon's default is a fault.
                Event::Deliver(delivery) => {
                    *self.runs.entry(body(&delivery.parcel)).or_default() +=
                        u32::from(!delivery.is_in_doubt);
                    proxy.handle_outcome(
                        delivery.number,
                        Outcome::Done(Some(Reply { status: 200, parcel: delivery.parcel })),
                        now,
                    );
                }
                Event::Answered(id) => drop(
                    self.replies
                        .insert(id, body(&proxy.call(id).unwrap().unwrap().reply.unwrap().parcel)),
                ),
                Event::Poll(poll) => {
                    self.polls += 1;
                    proxy.handle_polled(
                        poll.topic,
                        Some((self.value, Reply { status: 200, parcel: parcel(self.value) })),
                        now,
                    );
                }
                Event::Changed(_) => {}
            }
        }
        if !self.is_disk_slow {
            proxy.shelf().commit_now();
        }
    }
}

fn parcel(number: u64) -> Parcel {
    Parcel::pack(&http::HeaderMap::new(), number.to_string().into())
}

fn body(parcel: &Parcel) -> Vec<u8> {
    parcel.unpack(100).unwrap().into_body().to_vec()
}

struct Overlay {
    network: Network<Proxy>,
    world: World,
    providers: Vec<usize>,
    size: usize,
}

impl Overlay {
    fn new(seed: u64, loss: f64, links: &[(usize, usize)], providers: &[usize]) -> Self {
        let world = World { links: links.iter().copied().collect(), ..World::default() };
        let size = links.iter().map(|&(_, high)| high + 1).max().unwrap();
        let mut overlay =
            Self { network: Network::new(seed, loss), world, providers: providers.to_vec(), size };
        (0..size).for_each(|index| overlay.start(index, Shelf::in_memory()));
        overlay.run(8000);
        overlay
    }

    fn start(&mut self, index: usize, shelf: Shelf) {
        let services = self
            .providers
            .contains(&index)
            .then(|| ("s".to_owned(), (Offer::default(), Duration::from_secs(1))));
        let (settings, now) = (
            Settings { services: services.into_iter().collect(), ..Settings::default() },
            self.network.now(),
        );
        let mut proxy = Proxy::open(settings, shelf, self.network.entropy.fork(), now).unwrap();
        proxy.set_candidates(
            (0..self.size).filter(|&other| other != index).map(address).collect(),
            now,
        );
        self.network.start(index, proxy);
    }

    /// The owner looks for events after each commit, and so must this.
    fn run(&mut self, millis: u64) {
        for _ in 0..millis / 50 {
            self.network.run_for(Duration::from_millis(50), &mut self.world);
            (0..self.size).for_each(|index| {
                self.network.act(index, &mut self.world, Proxy::handle_timeout).unwrap()
            });
        }
    }

    fn submit(&mut self, at: usize, number: u64) -> Id {
        let (service, message_id) = ("s".into(), Some(number.to_string()));
        let submission = Submission {
            service,
            message_id,
            checksum: 0,
            action: None,
            is_one_way: false,
            lifetime: None,
            parcel: parcel(number),
        };
        self.network
            .act(at, &mut self.world, |proxy, now| proxy.submit(submission, now))
            .unwrap()
            .unwrap()
            .0
    }

    fn take(&mut self, at: usize, client: usize) -> Option<u64> {
        let take = |proxy: &mut Proxy, now| {
            proxy.take_update(7, &client.to_string(), "s", || parcel(0), now)
        };
        self.network.act(at, &mut self.world, take).unwrap().unwrap().map(|update| update.digest)
    }

    fn hops(&self, at: usize) -> Option<usize> {
        self.network.member(at).unwrap().report().routes[0].hops
    }
}

const RING: [(usize, usize); 7] = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (0, 5), (1, 4)];

#[test]
fn every_request_runs_once_and_is_answered_whatever_breaks() {
    for seed in 0..40 {
        let mut overlay = Overlay::new(seed, 0.2, &RING, &[2, 4]);
        let mut calls = Vec::new();
        for number in 0..60 {
            let entropy = &mut overlay.network.entropy;
            let (link, victim, client, pause) = (
                RING[entropy.below(7)],
                entropy.below(18),
                entropy.below(6),
                entropy.below(4) as u64,
            );
            calls.push((client, number, overlay.submit(client, number)));
            if !overlay.world.links.remove(&link) {
                overlay.world.links.insert(link);
            }
            overlay.world.is_disk_slow = victim < 6;
            overlay.run(50 + pause * pause * 500);
            overlay.world.is_disk_slow = false;
            if let Some(mut proxy) = overlay.network.kill(victim) {
                overlay.start(victim, proxy.shelf().reopen());
            }
        }
        overlay.world.links.extend(RING);
        overlay.run(90_000);
        for (client, number, id) in calls {
            let reply = overlay.network.member(client).unwrap().call(id).unwrap().unwrap().reply;
            assert_eq!(
                reply.map(|reply| reply.parcel),
                Some(parcel(number)),
                "seed {seed}, request {number}"
            );
            assert_eq!(overlay.submit(client, number), id);
        }
        overlay.run(1000);
        assert!(
            overlay.world.runs.len() == 60 && overlay.world.runs.values().all(|&runs| runs <= 1),
            "seed {seed}"
        );
        for (at, report) in overlay.network.members().map(|(at, proxy)| (at, proxy.report())) {
            assert_eq!(report.waiting + report.dead_letters, 0, "seed {seed}, at {at}: {report:?}");
        }
    }
}

#[test]
fn routes_are_the_shortest_that_work_and_are_withdrawn_without_counting_up() {
    let mut overlay = Overlay::new(1, 0.0, &RING, &[2]);
    assert_eq!([0, 1, 2, 5].map(|at| overlay.hops(at)), [2, 1, 0, 3].map(Some));
    overlay.world.links.remove(&(1, 2));
    overlay.run(5500);
    assert_eq!([0, 1].map(|at| overlay.hops(at)), [4, 3].map(Some));
    overlay.world.links.remove(&(2, 3));
    overlay.run(5500);
    assert_eq!([0, 1, 3].map(|at| overlay.hops(at)), [None; 3]);
}

#[test]
fn an_update_crosses_each_link_once_and_polling_ends_with_the_last_subscriber() {
    let mut overlay = Overlay::new(1, 0.0, &[(0, 1), (1, 2), (1, 3)], &[0]);
    let clients = || (0..20).map(|client| (2 + client % 2, client));
    assert!(clients().all(|(at, client)| overlay.take(at, client).is_none()));
    for value in [0, 1, 0] {
        (overlay.world.value, overlay.world.polls) = (value, 0);
        overlay.world.payloads.clear();
        overlay.run(60_000);
        assert!(clients().all(|(at, client)| overlay.take(at, client) == Some(value)
            && overlay.take(at, client).is_none()));
        assert!(
            overlay.world.payloads.values().sum::<u32>() <= 3
                && (59..=61).contains(&overlay.world.polls)
        );
    }
    // A proxy on the way forgets everything, and is told again.
    let shelf = overlay.network.kill(1).unwrap().shelf().reopen();
    overlay.start(1, shelf);
    overlay.world.value = 5;
    overlay.run(8000);
    assert_eq!(overlay.take(2, 0), Some(5));

    // Some say so, and the others just stop asking.
    (0..20).for_each(|client| {
        overlay
            .network
            .act(2, &mut overlay.world, |proxy, _| proxy.unsubscribe(7, &client.to_string()))
            .unwrap()
    });
    overlay.run(600_000);
    overlay.world.polls = 0;
    overlay.run(5000);
    assert!(
        overlay.world.polls == 0
            && overlay.network.members().all(|(_, proxy)| proxy.report().subscriptions.is_empty())
    );
}

#[test]
fn an_event_for_several_proxies_crosses_a_shared_link_once() {
    let mut overlay = Overlay::new(1, 0.0, &[(0, 1), (1, 2), (1, 3)], &[0]);
    let nodes = [2, 3].map(|index| Some(overlay.network.member(index).unwrap().id()));
    overlay.network.act(0, &mut overlay.world, |proxy, now| {
        proxy.send(Kind::Event(1), "s", &nodes, &parcel(9), now)
    });
    overlay.run(2000);
    assert_eq!((overlay.world.payloads[&(0, 1)], overlay.world.runs[&b"9"[..]]), (1, 2));
}
