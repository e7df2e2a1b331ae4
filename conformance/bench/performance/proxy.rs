//! What it costs the proxy to poll services whose every reply is new.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::http::{Connection, Message, Server};
use soapbridge_conformance::harness::wire::{Soap, new_id, order};
use soapbridge_conformance::harness::{free_port, mesh};

use crate::meter::{Run, interleaved};
use crate::table::{Row, Target};
use crate::{PROGRAM, growth};

pub(crate) fn polling() -> Vec<Row> {
    let runs = interleaved(|| [450, 4500].map(poll_each_second));
    let share = runs[0].cpu * runs[0].rate / 1e4;
    vec![
        Row::new(
            "Proxy: share of a core to poll 450 services each second",
            share,
            Target::Percent(15.0),
            runs[0].to_string(),
        ),
        growth::row("Proxy: CPU per poll, 4,500 services against 450", runs),
    ]
}

/// The subscribers are at a second proxy, so each reply is also packed and sent over a link.
fn poll_each_second(services: usize) -> Run {
    let polls = Arc::new(AtomicU64::new(0));
    let (counted, text) = (polls.clone(), "fair, with a light breeze. ".repeat(26));
    let server = Server::start(move |_| {
        let body = order("EchoResponse", counted.fetch_add(1, Ordering::Relaxed), &text);
        Message::response(200, Soap::V11.envelope("", &body)).into()
    });
    let (hub, port) = (free_port(), free_port());
    let tables = String::from_iter(
        (0..services).map(|n| mesh::service(&format!("s{n}"), &server.url(), "")),
    );
    let poller = Bridge::launched(PROGRAM, 0, &(mesh::table(hub, &[]) + &tables));
    let table = format!("[proxy]\nlisten = 'http://127.0.0.1:{port}'\n");
    let edge = Bridge::launched(PROGRAM, port, &(mesh::table(free_port(), &[hub]) + &table));
    mesh::wait_for_route(&edge, Some(1));
    let mut client = Connection::new(port);
    let mut ask_all = |wait| {
        let ask = |n| {
            Message::post(Soap::V11.echo(&new_id(), 1, "Oslo"))
                .at(&format!("/?uniqueServiceName=s{n}&pubSub=true&wait={wait}"))
        };
        (0..services).filter(|&n| client.exchange(&ask(n)).unwrap().status() == 200).count()
    };
    ask_all(0);
    std::thread::sleep(Duration::from_secs(2));
    ask_all(0);
    let [run] = Run::of([poller.pid()], || {
        let before = polls.load(Ordering::Relaxed);
        std::thread::sleep(Duration::from_secs(5));
        polls.load(Ordering::Relaxed) - before
    });
    assert_eq!(ask_all(0), services, "every subscriber has an update");
    assert!(run.rate > 0.95 * services as f64, "the proxy keeps up: {run}");
    run
}
