//! What it costs to reach many receivers.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::eventing::{DPWS, Subscription, delivery, source_route};
use soapbridge_conformance::harness::http::{Message, Server};
use soapbridge_conformance::harness::{eventually, free_port, mesh};

use crate::load::{KIB, Sender};
use crate::meter::{Run, exact_cpu_seconds, interleaved_times, median};
use crate::receivers::{Drain, Receiver, settle};
use crate::table::Row;
use crate::{PROGRAM, chart, growth};

pub(crate) fn subscribers() -> Vec<Row> {
    const NOTIFICATIONS: u64 = 30_000;
    let drain = Drain::start();
    let mut sources = [100, 1000].map(|count| {
        let source = source(count, &drain.server.url());
        (Sender::new(source.port, 0, KIB), source, count as u64)
    });
    let runs = interleaved_times(21, || {
        sources.each_mut().map(|(sender, source, count)| {
            let publish =
                || (0..NOTIFICATIONS / *count).map(|_| sender.send()).count() as u64 * *count;
            Run::of([source.pid()], || drain.receive(publish))[0]
        })
    });
    vec![growth::row("CPU per notification: 1,000 subscribers against 100", runs)]
}

fn source(subscribers: usize, url: &str) -> Bridge {
    let port = free_port();
    let source = Bridge::launched(PROGRAM, port, &source_route(port, "soap", ""));
    (0..subscribers).for_each(|_| drop(Subscription::new(port, DPWS, &delivery(url))));
    source
}

/// Prints the table, and returns the chart.
pub(crate) fn compare() -> String {
    const SIZES: [usize; 4] = [10, 50, 100, 250];
    let arrivals = Arc::new(Mutex::new(Vec::new()));
    let noted = arrivals.clone();
    let sink = Server::start(move |_| {
        noted.lock().unwrap().push(Instant::now());
        Message::response(202, "").into()
    });
    let (port, hub) = (free_port(), free_port());
    let publisher = Bridge::launched(
        PROGRAM,
        port,
        &(mesh::to_gossip(port, "soap", "") + &mesh::table(hub, &[])),
    );
    let mut members = Vec::new();
    let mut panels = [
        "Publisher's CPU for an event, ms",
        "Mean delay, all on one machine, ms",
        "Mean delay, simulated network, ms",
    ]
    .map(|title| (title, Vec::new()));
    println!(
        "| Receivers | {} |\n|---|---|---|---|",
        panels.each_ref().map(|(title, _)| *title).join(" | ")
    );
    for size in SIZES {
        let member = || mesh::from_gossip(&sink.url()) + &mesh::table(free_port(), &[hub]);
        members.resize_with(size, || Bridge::launched(PROGRAM, 0, &member()));
        (0..5).for_each(|_| settle());
        let direct = source(size, &sink.url());
        let mut senders =
            [&direct, &publisher].map(|bridge| (Sender::new(bridge.port, 0, KIB), bridge.pid()));
        // The CPU time of one event, and the mean delay of its deliveries.
        let publish = |(sender, pid): &mut (Sender, u32)| {
            let (before, started) = (exact_cpu_seconds(*pid), Instant::now());
            sender.send();
            eventually("all have the event", || arrivals.lock().unwrap().len() >= size);
            let delays = arrivals
                .lock()
                .unwrap()
                .drain(..)
                .map(|at| (at - started).as_secs_f64())
                .sum::<f64>();
            std::thread::sleep(std::time::Duration::from_millis(30));
            [(exact_cpu_seconds(*pid) - before) * 1e3, delays * 1e3 / size as f64]
        };
        let events = Vec::from_iter((0..31).map(|_| senders.each_mut().map(publish)));
        for (figure, (_, values)) in panels[..2].iter_mut().enumerate() {
            values.push([0, 1].map(|way| median(events.iter().map(|event| event[way][figure]))));
        }
        let simulated = direct.json(&["simulate", "gossip", "--nodes", &(size + 1).to_string()]);
        panels[2].1.push(
            ["direct_delay_ms", "mean_delay_ms"].map(|name| simulated[name].as_f64().unwrap()),
        );
        let cells = panels.each_ref().map(|(_, values)| {
            values.last().map(|[direct, gossip]| format!("{direct:.1}; {gossip:.1}")).unwrap()
        });
        println!("| {size} | {} |", cells.join(" | "));
    }
    chart::comparison(&SIZES, &panels)
}
