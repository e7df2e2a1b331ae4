//! A target service, a client and a proxy's registry in one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use soapbridge_common::{Entropy, Timestamp};
use soapbridge_soap::Fault;

use crate::{Body, Message, Probe, Service, Version};

/// Announces its own services, answers for them, and keeps what it hears of others.
#[derive(Debug)]
pub struct Agent {
    own: Vec<Service>,
    found: BTreeMap<String, Found>,
    instance: u32,
    numbered: u32,
    /// The `MessageID`s seen lately, our own too, and their order.
    seen: BTreeSet<String>,
    arrivals: VecDeque<String>,
    /// By time, then by a serial number.
    outbox: BTreeMap<(Timestamp, u64), Outgoing>,
    serial: u64,
    /// A second, and how many answers it has had.
    answered: (u64, usize),
    entropy: Entropy,
}

/// A service that was heard of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Found {
    /// What it said of itself.
    pub service: Service,
    /// In which version.
    pub version: Version,
    /// From which host; `None` through a proxy.
    pub source: Option<IpAddr>,
    /// When.
    pub heard: Timestamp,
    sequence: Option<(u32, u32)>,
    /// It stays listed, so that a late Hello does not bring it back.
    has_left: bool,
}

/// Something to send by SOAP-over-UDP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    /// `None` for the multicast group.
    pub to: Option<SocketAddr>,
    /// What to send.
    pub message: Message,
}

#[derive(Debug)]
struct Outgoing {
    datagram: Datagram,
    repeats: u8,
    pause: Duration,
}

impl Agent {
    /// An agent with no services.
    pub fn new(entropy: Entropy, now: Timestamp) -> Self {
        Self {
            own: Vec::new(),
            found: BTreeMap::new(),
            instance: (now.as_millis() / 1000) as u32,
            numbered: 0,
            seen: BTreeSet::new(),
            arrivals: VecDeque::new(),
            outbox: BTreeMap::new(),
            serial: 0,
            answered: (0, 0),
            entropy,
        }
    }

    /// Makes `services` its own, and returns the Hello and Bye messages that say what changed.
    pub fn set_services(&mut self, services: Vec<Service>, now: Timestamp) -> Vec<Message> {
        let old = std::mem::take(&mut self.own);
        let gone = old.iter().filter(|known| services.iter().all(|service| service.id != known.id));
        let mut news = Vec::from_iter(gone.map(|service| Body::Bye(service.id.clone())));
        for mut service in services {
            let known = old.iter().find(|known| known.id == service.id);
            service.metadata_version = known.map_or(0, |known| known.metadata_version);
            if known != Some(&service) {
                service.metadata_version =
                    ((now.as_millis() / 1000) as u32).max(service.metadata_version + 1);
                news.push(Body::Hello(service.clone()));
            }
            self.own.push(service);
        }
        self.in_both_versions(news)
    }

    /// A Hello for each of its services.
    pub fn hellos(&mut self) -> Vec<Message> {
        self.in_both_versions(self.own.iter().cloned().map(Body::Hello).collect())
    }

    /// The question in both versions.
    pub fn ask(&mut self, question: Body) -> Vec<Message> {
        self.in_both_versions(vec![question])
    }

    fn in_both_versions(&mut self, bodies: Vec<Body>) -> Vec<Message> {
        let pairs =
            bodies.into_iter().flat_map(|body| Version::ALL.map(|version| (version, body.clone())));
        pairs.map(|(version, body)| self.compose(version, body)).collect()
    }

    fn compose(&mut self, version: Version, body: Body) -> Message {
        let mut message = Message::new(version, self.entropy.urn(), body);
        if !matches!(message.body, Body::Probe(_) | Body::Resolve(_)) {
            self.numbered = self.numbered.wrapping_add(1);
            message.sequence = Some((self.instance, self.numbered));
        }
        // Multicast comes back to its sender.
        self.is_new(&message.id);
        message
    }

    /// Sends `message` to the group, and repeats it.
    pub fn multicast(&mut self, message: Message, now: Timestamp) {
        self.schedule(Datagram { to: None, message }, 2, now);
    }

    fn schedule(&mut self, datagram: Datagram, repeats: u8, at: Timestamp) {
        let pause = Duration::from_millis(50 + self.entropy.below(200) as u64);
        self.serial += 1;
        self.outbox.insert((at, self.serial), Outgoing { datagram, repeats, pause });
    }

    /// Takes a message that came by UDP. An answer goes only to where it came from.
    pub fn handle_datagram(&mut self, from: SocketAddr, message: &Message, now: Timestamp) {
        if !self.is_new(&message.id) {
            return;
        }
        self.learn(Some(from.ip()), message, now);
        let answers = self.own.iter().cloned().filter_map(|service| match &message.body {
            Body::Probe(probe) if probe.matches(&service)? => {
                Some(Body::ProbeMatches(vec![service]))
            }
            Body::Resolve(id) if *id == service.id => Some(Body::ResolveMatches(Some(service))),
            _ => None,
        });
        for body in Vec::from_iter(answers) {
            // The sender's address may be forged, and an answer is larger than its question.
            let second = now.as_millis() / 1000;
            self.answered =
                (second, if self.answered.0 == second { self.answered.1 + 1 } else { 1 });
            if self.answered.1 > ANSWERS_A_SECOND {
                return;
            }
            // All who match would otherwise answer in the same instant.
            let spread = if matches!(body, Body::ProbeMatches(_)) { 500 } else { 0 };
            let at = now + Duration::from_millis(self.entropy.below(spread) as u64);
            let message = self.answer(message, body);
            self.schedule(Datagram { to: Some(from), message }, 1, at);
        }
    }

    /// Takes a message as a discovery proxy, and gives its answer if it has one.
    pub fn handle_request(
        &mut self,
        from: Option<IpAddr>,
        message: &Message,
        now: Timestamp,
    ) -> Result<Option<Message>, Fault> {
        self.learn(from, message, now);
        let all = || self.own.iter().chain(self.found().map(|found| &found.service));
        let body = match &message.body {
            Body::Probe(probe) => {
                probe.matches(&Service::default()).ok_or_else(|| message.version.unknown_rule())?;
                Body::ProbeMatches(
                    all().filter(|service| probe.matches(service) == Some(true)).cloned().collect(),
                )
            }
            Body::Resolve(id) => {
                Body::ResolveMatches(all().find(|service| service.id == *id).cloned())
            }
            _ => return Ok(None),
        };
        Ok(Some(Message { sequence: None, ..self.answer(message, body) }))
    }

    fn answer(&mut self, question: &Message, body: Body) -> Message {
        Message {
            soap: question.soap,
            relates_to: Some(question.id.clone()),
            ..self.compose(question.version, body)
        }
    }

    /// Notes what `message` says of services.
    pub fn learn(&mut self, source: Option<IpAddr>, message: &Message, now: Timestamp) {
        let (services, has_left) = match &message.body {
            Body::Hello(service) | Body::ResolveMatches(Some(service)) => {
                (vec![service.clone()], false)
            }
            Body::ProbeMatches(services) => (services.clone(), false),
            Body::Bye(id) => (vec![Service { id: id.clone(), ..Service::default() }], true),
            _ => return,
        };
        for mut service in services.into_iter().filter(|service| size(service) <= LARGEST_SERVICE) {
            let known = self.found.get(&service.id);
            // Some devices count from the start again in a new sequence, so only a recent word can be newer.
            let recent = known
                .filter(|known| now.since(known.heard) < REORDERING && known.has_left != has_left);
            let is_late = recent
                .and_then(|known| known.sequence.zip(message.sequence))
                .is_some_and(|(old, new)| new < old);
            if is_late || self.own.iter().any(|own| own.id == service.id) {
                continue;
            }
            // A Hello or a match may leave out what an earlier message said.
            if let Some(Found { service: old, .. }) = known.filter(|known| {
                !has_left && known.service.metadata_version >= service.metadata_version
            }) {
                fill(&mut service.types, &old.types);
                fill(&mut service.scopes, &old.scopes);
                fill(&mut service.addresses, &old.addresses);
            }
            let found = Found {
                service,
                version: message.version,
                source,
                heard: now,
                sequence: message.sequence,
                has_left,
            };
            self.found.insert(found.service.id.clone(), found);
        }
        if self.found.len() > MOST_FOUND {
            let mut oldest =
                Vec::from_iter(self.found.iter().map(|(id, found)| (found.heard, id.clone())));
            oldest.sort();
            oldest[..oldest.len() - MOST_FOUND * 9 / 10]
                .iter()
                .for_each(|(_, id)| drop(self.found.remove(id)));
        }
    }

    /// The services that it has heard of, and that have not said Bye.
    pub fn found(&self) -> impl Iterator<Item = &Found> {
        self.found.values().filter(|found| !found.has_left)
    }

    /// Those of them that `probe` asks for.
    pub fn matching(&self, probe: &Probe) -> impl Iterator<Item = &Found> {
        self.found().filter(|found| probe.matches(&found.service) == Some(true))
    }

    /// When the next datagram is due.
    pub fn poll_timeout(&self) -> Option<Timestamp> {
        self.outbox.first_key_value().map(|(&(at, _), _)| at)
    }

    /// The next datagram that is due.
    pub fn poll_datagram(&mut self, now: Timestamp) -> Option<Datagram> {
        let ((_, serial), outgoing) =
            self.outbox.first_entry().filter(|first| first.key().0 <= now)?.remove_entry();
        let Outgoing { datagram, repeats, pause } = outgoing;
        if let Some(repeats) = repeats.checked_sub(1) {
            let again = Outgoing {
                datagram: datagram.clone(),
                repeats,
                pause: (2 * pause).min(Duration::from_millis(500)),
            };
            self.outbox.insert((now + pause, serial), again);
        }
        Some(datagram)
    }

    fn is_new(&mut self, id: &str) -> bool {
        if id.is_empty() || !self.seen.insert(id.to_owned()) {
            return id.is_empty();
        }
        self.arrivals.push_back(id.to_owned());
        if self.arrivals.len() > MOST_IDS {
            self.arrivals.pop_front().map(|oldest| self.seen.remove(&oldest));
        }
        true
    }
}

fn fill<T: Clone>(list: &mut Vec<T>, earlier: &[T]) {
    if list.is_empty() {
        list.extend_from_slice(earlier);
    }
}

fn size(service: &Service) -> usize {
    let types = service.types.iter().map(|name| name.namespace().len() + name.name().len());
    service.scopes.iter().chain(&service.addresses).map(String::len).chain(types).sum::<usize>()
        + service.id.len()
}

const ANSWERS_A_SECOND: usize = 200;
const MOST_IDS: usize = 1024;
const MOST_FOUND: usize = 10_000;
const LARGEST_SERVICE: usize = 8 << 10;
const REORDERING: Duration = Duration::from_secs(10);
