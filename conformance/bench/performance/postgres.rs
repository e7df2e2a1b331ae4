//! Bridges on PostgreSQL.

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::cluster::{self, route, shards_at, wait_until_even};
use soapbridge_conformance::harness::eventually;
use soapbridge_conformance::harness::postgres::Postgres;

use crate::load::{KIB, Load, Protocol, SENDERS};
use crate::meter::{Run, interleaved, median, seconds};
use crate::receivers::{Drain, Receiver};
use crate::table::{Row, Target};

pub(crate) fn run() -> Vec<Row> {
    let server = Postgres::create();
    server.configure("shared_preload_libraries = 'pg_stat_statements'");
    server.launch();
    server.sql("CREATE EXTENSION pg_stat_statements");
    let (sled, drain) = Drain::behind("wsrm");
    let routes = |base: &str| route(base, "orders", "wsrm", "soap", &drain.server.url());
    let [one, mut three] = [("one", 1), ("three", 3)].map(|(name, count)| {
        cluster::start(crate::PROGRAM, &server.new_database(name), count, routes)
    });

    let mut statements = [const { Vec::new() }; 2];
    let [on_sled, on_one, on_three] = interleaved(|| {
        let mut load = Load::usual(sled.port, Protocol::Wsrm);
        let [on_sled] = Run::of([sled.pid()], || drain.receive(|| load.send(MESSAGES)));
        let [on_one, on_three] = [(0, "one", &one), (1, "three", &three)].map(|(at, name, bridges)| {
            // Each sender keeps to one bridge, which has its shard only by chance.
            let mut load = Load::spread(&Vec::from_iter(bridges.iter().map(|bridge| bridge.port)), SENDERS, SENDERS, KIB);
            server.sql("SELECT pg_stat_statements_reset()");
            let [run] = Run::of([bridges[0].pid()], || drain.receive(|| load.send(MESSAGES)));
            let calls = server.sql(&format!("SELECT sum(calls) FROM pg_stat_statements JOIN pg_database ON oid = dbid WHERE datname = '{name}'"));
            statements[at].push(calls.parse::<f64>().unwrap() / MESSAGES as f64);
            run
        });
        [on_sled, on_one, on_three]
    });
    let [alone, shared] = statements.map(median);
    let failover = median([(); 3].map(|()| seconds_to_fail_over(&mut three)));
    vec![
        Row::new(
            "Throughput: one bridge on PostgreSQL against sled",
            on_one.rate / on_sled.rate,
            Target::AtLeast(0.25),
            format!("{:.0}/s; {:.0}/s", on_one.rate, on_sled.rate),
        ),
        Row::new(
            "Database statements for each message: three bridges against one",
            shared / alone,
            Target::AtMost(1.0),
            format!("{shared:.2} at {:.0}/s; {alone:.2}", on_three.rate),
        ),
        Row::new(
            "Time until a killed bridge's streams run elsewhere",
            failover,
            Target::Seconds(10.0),
            String::new(),
        ),
    ]
}

fn seconds_to_fail_over(bridges: &mut [Bridge]) -> f64 {
    let total: usize = bridges.iter().map(shards_at).sum();
    bridges[0].kill();
    let time = seconds(|| {
        eventually("the shards have moved", || {
            bridges[1..].iter().map(shards_at).sum::<usize>() == total
        })
    });
    bridges[0].launch();
    wait_until_even(bridges);
    time
}

const MESSAGES: u64 = 16_000;
