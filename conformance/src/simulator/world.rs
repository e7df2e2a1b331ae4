//! Virtual time, and the network.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use fastrand::Rng;
use http::{Request, Response};
use soapbridge_federation::engine::{Engine, ExchangeId, Incoming, Output, RequestId, Returned};
use soapbridge_federation::{Error, MessageLimits, Peer};

use super::Summary;
use super::applications::Applications;
use super::node::Node;
use super::plan::{FIRST_PORT, Faults, Plan, pick};

pub(super) struct World {
    nodes: [Node; 3],
    applications: Applications,
    faults: Faults,
    rng: Rng,
    /// Milliseconds since the start.
    now: u64,
    /// By time, then by the order in which they were planned.
    events: BTreeMap<(u64, u64), Event>,
    serial: u64,
    /// Who waits for the answer to each call.
    calls: BTreeMap<u64, Caller>,
    /// The call behind each request that an engine has yet to answer, and that engine.
    requests: BTreeMap<RequestId, (u64, usize)>,
    /// Until when each node is cut off from the one after it.
    partitions: [u64; 2],
    summary: Summary,
    trace: bool,
}

#[derive(Clone, Copy)]
enum Caller {
    Client,
    Node { node: usize, life: u64, id: ExchangeId },
}

enum Event {
    ClientSends,
    Arrives { call: u64, to: usize, request: Box<Request<Bytes>> },
    Returns { call: u64, response: Result<Response<Bytes>, &'static str> },
    Synced { node: usize, life: u64 },
    DiskMended { node: usize },
    Starts { node: usize },
}

const SERVICE: usize = 3;

impl World {
    pub(super) fn new(plan: Plan, rng: Rng, trace: bool) -> Self {
        Self {
            nodes: plan.routes.map(Node::new),
            applications: Applications::new(plan.orders, plan.is_end_to_end),
            faults: plan.faults,
            rng,
            now: 0,
            events: BTreeMap::new(),
            serial: 0,
            calls: BTreeMap::new(),
            requests: BTreeMap::new(),
            partitions: [0; 2],
            summary: Summary::default(),
            trace,
        }
    }

    pub(super) fn run(mut self) -> Result<Summary, String> {
        (0..SERVICE).for_each(|node| self.plan(0, Event::Starts { node }));
        self.plan(1, Event::ClientSends);
        for _ in 0..MOST_STEPS {
            if let Some(left) = (self.now > self.faults.until + RECOVERY)
                .then(|| self.applications.outstanding())
                .flatten()
            {
                return Err(format!("it did not recover after the faults: {left}"));
            }
            let timer =
                (0..SERVICE).filter_map(|node| Some((self.nodes[node].timeout()?, node))).min();
            match (self.events.first_entry(), timer) {
                (Some(event), timer) if timer.is_none_or(|(at, _)| event.key().0 <= at) => {
                    let ((at, _), event) = event.remove_entry();
                    self.now = self.now.max(at);
                    self.handle(event)?;
                }
                (_, Some((at, node))) => {
                    self.now = self.now.max(at);
                    self.step(node, |_, _| Ok(()))?;
                }
                _ => return self.finish(),
            }
        }
        Err(format!("it is still busy after {MOST_STEPS} steps, at {} ms", self.now))
    }

    /// Checks the state in which everything came to rest.
    fn finish(mut self) -> Result<Summary, String> {
        if let Some(left) = self.applications.outstanding() {
            return Err(format!("it came to rest too soon: {left}"));
        } else if !self.requests.is_empty() {
            return Err("a request was never answered".into());
        }
        self.applications.check_dead_letters(
            &self.nodes.iter().flat_map(Node::dead_letters).collect::<Vec<_>>(),
        )?;
        for (index, node) in self.nodes.iter_mut().enumerate() {
            let status = node
                .engine
                .as_mut()
                .and_then(|engine| engine.status().ok())
                .ok_or("an engine is down")?;
            // What stays for good: the route's counter, the stream of plain messages, dead letters.
            let is_freed = node.keys().len() <= 2 + node.dead_letters().len();
            if !is_freed
                || status.backlog > 0
                || status.inbound_sequences + status.outbound_sequences > 0
            {
                return Err(format!(
                    "node {index} did not free its state: {:?}, {status:?}",
                    node.keys()
                ));
            }
        }
        self.summary.messages = self.applications.count();
        Ok(self.summary)
    }

    fn handle(&mut self, event: Event) -> Result<(), String> {
        match event {
            Event::ClientSends => {
                if let Some(request) = self.applications.request() {
                    self.call(Caller::Client, request, u64::MAX);
                }
            }
            Event::Arrives { call, to: SERVICE, request } => {
                // A request from a process that has died does not outlive the next one's.
                if let Some(&Caller::Node { node, life, .. }) = self.calls.get(&call) {
                    let response = self.applications.serve(&request, life)?;
                    self.answer(call, node, Ok(response));
                }
            }
            Event::Arrives { call, to, .. } if self.nodes[to].engine.is_none() => {
                self.answer(call, to, Err("refused"))
            }
            Event::Arrives { call, to, request } => {
                self.say(|| {
                    format!("call {call} reaches {to}: {}", String::from_utf8_lossy(request.body()))
                });
                let (mut head, body) = request.into_parts();
                head.extensions.insert(Peer::new(Ipv4Addr::LOCALHOST.into()));
                let incoming = Incoming::read(&head, body, &MessageLimits::default());
                let incoming = incoming
                    .map_err(|refusal| format!("a message is unreadable: {:?}", refusal.body()))?;
                let id = RequestId(self.next_serial());
                self.requests.insert(id, (call, to));
                self.step(to, |engine, now| engine.handle_request(id, incoming, now))?;
            }
            Event::Returns { call, response } => return self.handle_return(call, response),
            Event::Synced { node, life } if self.nodes[node].life != life => {}
            Event::Synced { node, life }
                if self.nodes[node].disk.is_full.load(Ordering::Relaxed) =>
            {
                self.plan(100, Event::Synced { node, life });
            }
            Event::Synced { node, .. } => {
                self.nodes[node].sync();
                self.step(node, |engine, _| {
                    engine.handle_committed();
                    Ok(())
                })?;
            }
            Event::DiskMended { node } => {
                self.nodes[node].disk.is_full.store(false, Ordering::Relaxed)
            }
            Event::Starts { node } => {
                self.say(|| format!("node {node} starts"));
                self.nodes[node].start(self.now, &mut self.rng)?;
                self.step(node, |_, _| Ok(()))?;
            }
        }
        Ok(())
    }

    fn handle_return(
        &mut self,
        call: u64,
        response: Result<Response<Bytes>, &'static str>,
    ) -> Result<(), String> {
        let Some(caller) = self.calls.remove(&call) else { return Ok(()) };
        self.say(|| match &response {
            Ok(response) => format!(
                "call {call} returns {}: {}",
                response.status(),
                String::from_utf8_lossy(response.body())
            ),
            Err(why) => format!("call {call} fails: {why}"),
        });
        match caller {
            Caller::Client => {
                let is_final = response
                    .map_or(Ok(false), |response| self.applications.handle_response(&response))?;
                let pause = self.applications.current().map_or(0, |order| order.pause);
                self.plan(if is_final { pause } else { 500 }, Event::ClientSends);
                Ok(())
            }
            Caller::Node { node, id, .. } => {
                let returned = response.map_or_else(Returned::failure, |response| {
                    Returned::read(response, &MessageLimits::default())
                });
                self.step(node, |engine, now| engine.handle_returned(id, returned, now))
            }
        }
    }

    /// Gives a node one input and a turn, as the daemon's driver does. It may crash on the way.
    fn step(
        &mut self,
        index: usize,
        input: impl FnOnce(&mut Engine, soapbridge_common::Timestamp) -> Result<(), Error>,
    ) -> Result<(), String> {
        if self.happens(self.faults.disk) {
            self.fail_disk(index);
        }
        let doomed = self.pick_sequence_to_end(index);
        let node = &mut self.nodes[index];
        let (now, life) = (node.clock(self.now), node.life);
        let Some(engine) = &mut node.engine else { return Ok(()) };
        let turn = input(engine, now).and_then(|()| {
            if let Some(id) = doomed {
                engine.advance(now)?;
                // The input may have ended it already.
                engine.end_sequence(&id, true).or_else(|error| match error {
                    Error::NotFound(_) => Ok(()),
                    error => Err(error),
                })?;
            }
            engine.advance(now)
        });
        match turn {
            Ok(()) => {}
            Err(Error::Store(_)) => {
                self.crash(index);
                return Ok(());
            }
            Err(error) => return Err(format!("node {index} failed: {error}")),
        }
        let batch = engine.poll_commit();
        let outputs: Vec<_> = std::iter::from_fn(|| engine.poll_output()).collect();
        if batch.is_some() {
            node.unsynced = batch;
            let delay = pick(&mut self.rng, &[0, 1, 1, 5, 40]);
            self.plan(delay, Event::Synced { node: index, life });
        }
        let crash_after = self.happens(self.faults.crash).then(|| self.rng.usize(..=outputs.len()));
        for output in outputs.into_iter().take(crash_after.unwrap_or(usize::MAX)) {
            match output {
                Output::Respond(id, response) => {
                    let (call, _) =
                        self.requests.remove(&id).ok_or("a request was answered twice")?;
                    self.answer(call, index, Ok(response));
                }
                Output::Send(exchange) => {
                    self.summary.exchanges += 1;
                    let caller = Caller::Node { node: index, life, id: exchange.id };
                    self.call(caller, exchange.request, exchange.timeout.as_millis() as u64);
                }
                Output::Cancel(cancelled) => {
                    self.calls.retain(|_, caller| !matches!(*caller, Caller::Node { node, id, .. } if (node, id) == (index, cancelled)));
                }
            }
        }
        crash_after.into_iter().for_each(|_| self.crash(index));
        Ok(())
    }

    fn pick_sequence_to_end(&mut self, node: usize) -> Option<String> {
        if self.faults.termination == 0 || !self.happens(self.faults.termination) {
            return None;
        }
        let id = self.rng.choice(self.nodes[node].engine.as_ref()?.sequences())?.id;
        self.say(|| format!("node {node} terminates {id}"));
        Some(id)
    }

    fn fail_disk(&mut self, node: usize) {
        self.say(|| format!("the disk of node {node} fails"));
        let disk = &self.nodes[node].disk;
        if self.rng.bool() {
            disk.is_unreadable.store(true, Ordering::Relaxed);
        } else {
            disk.is_full.store(true, Ordering::Relaxed);
            let span = self.rng.u64(..8000);
            self.plan(span, Event::DiskMended { node });
        }
    }

    fn crash(&mut self, index: usize) {
        self.say(|| format!("node {index} crashes"));
        self.summary.crashes += 1;
        self.nodes[index].crash(self.rng.bool());
        self.calls
            .retain(|_, caller| !matches!(*caller, Caller::Node { node, .. } if node == index));
        for (_, (call, _)) in
            Vec::from_iter(self.requests.extract_if(.., |_, (_, node)| *node == index))
        {
            self.answer(call, index, Err("reset"));
        }
        let downtime = pick(&mut self.rng, &[1, 50, 3000]);
        self.plan(downtime, Event::Starts { node: index });
    }

    fn call(&mut self, caller: Caller, request: Request<Bytes>, timeout: u64) {
        let (call, to) =
            (self.next_serial(), usize::from(request.uri().port_u16().unwrap_or(0) - FIRST_PORT));
        self.calls.insert(call, caller);
        let Some(link) = link(caller, to) else {
            return self.plan(0, Event::Arrives { call, to, request: Box::new(request) });
        };
        self.plan(timeout, Event::Returns { call, response: Err("timed out") });
        if self.happens(self.faults.repeat) {
            let (unheard, delay) = (self.next_serial(), self.latency());
            self.plan(
                delay,
                Event::Arrives { call: unheard, to, request: Box::new(request.clone()) },
            );
        }
        self.carry(link, call, Event::Arrives { call, to, request: Box::new(request) });
    }

    fn answer(&mut self, call: u64, from: usize, response: Result<Response<Bytes>, &'static str>) {
        match self.calls.get(&call).and_then(|&caller| link(caller, from)) {
            Some(link) => self.carry(link, call, Event::Returns { call, response }),
            None => self.plan(0, Event::Returns { call, response }),
        }
    }

    /// Sends `event` over a link. What is lost cuts the connection, or leaves it hanging.
    fn carry(&mut self, link: usize, call: u64, event: Event) {
        if self.happens(self.faults.partition) {
            self.partitions[link] = self.now + self.rng.u64(..20_000);
        }
        let delay = self.latency();
        if self.now >= self.partitions[link] && !self.happens(self.faults.loss) {
            return self.plan(delay, event);
        }
        self.summary.losses += 1;
        if self.rng.u8(..4) > 0 {
            self.plan(delay, Event::Returns { call, response: Err("cut") });
        }
    }

    fn latency(&mut self) -> u64 {
        let longest = if self.happens(self.faults.delay) {
            pick(&mut self.rng, &[30, 500, 20_000])
        } else {
            3
        };
        self.rng.u64(1..=longest)
    }

    fn happens(&mut self, per_thousand: u32) -> bool {
        self.now < self.faults.until && self.rng.u32(..1000) < per_thousand
    }

    fn plan(&mut self, delay: u64, event: Event) {
        let key = (self.now.saturating_add(delay), self.next_serial());
        self.events.insert(key, event);
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn say(&self, line: impl FnOnce() -> String) {
        if self.trace {
            println!("{:>9} {}", self.now, line());
        }
    }
}

/// The unreliable link between `caller` and the node `other`, if they are two different engines.
fn link(caller: Caller, other: usize) -> Option<usize> {
    match caller {
        Caller::Node { node, .. } if other != SERVICE && other != node => Some(node.min(other)),
        _ => None,
    }
}

/// How long after the last fault every order must be through, in milliseconds.
const RECOVERY: u64 = 900_000;
const MOST_STEPS: u32 = 200_000;
