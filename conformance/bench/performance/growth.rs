//! Whether a message costs more when there is ten times as much of something.

use soapbridge_conformance::harness::bridge::Bridge;

use crate::load::{KIB, Load, Protocol, SENDERS};
use crate::meter::{Run, interleaved, peak_mebibytes};
use crate::receivers::{self, Drain, Receiver, settle};
use crate::table::{Row, Target};

pub(crate) fn row(measure: impl Into<String>, [small, large]: [Run; 2]) -> Row {
    Row::new(measure, large.cpu / small.cpu, Target::AtMost(1.2), format!("{large}; {small}"))
}

pub(crate) fn sequences() -> Vec<Row> {
    let target = receivers::layer();
    let bridges =
        [(); 2].map(|()| Bridge::start(crate::PROGRAM, "wsrm", "wsrm", &target.url(), ""));
    settle();
    let idle = peak_mebibytes(bridges[0].pid());
    let mut loads = [(0, 1_000), (1, 10_000)].map(|(at, count)| {
        let mut load = Load::new(bridges[at].port, SENDERS, count, KIB);
        // The first message of each sequence opens another towards the target.
        target.receive(|| load.send(count as u64));
        (load, bridges[at].pid())
    });
    let runs = interleaved(|| {
        loads
            .each_mut()
            .map(|(load, pid)| Run::of([*pid], || target.receive(|| load.send(20_000)))[0])
    });
    vec![
        Row::new("Memory: idle", idle, Target::Mebibytes(20.0), String::new()),
        Row::new(
            "Memory: 10,000 open sequences",
            peak_mebibytes(bridges[1].pid()),
            Target::Mebibytes(150.0),
            "as many again towards the target, all in use".into(),
        ),
        row("CPU: 10,000 open sequences against 1,000", runs),
    ]
}

pub(crate) fn length() -> Vec<Row> {
    let (bridge, drain) = Drain::behind("wsrm");
    let runs = interleaved(|| {
        [300, 3000].map(|length| {
            let mut load = Load::usual(bridge.port, Protocol::Wsrm);
            Run::of([bridge.pid()], || drain.receive(|| load.send(length * SENDERS as u64)))[0]
        })
    });
    vec![row("CPU: streams of 3,000 messages against 300", runs)]
}

pub(crate) fn size() -> Vec<Row> {
    const MEBIBYTES: u64 = 240;
    let (bridge, drain) = Drain::behind("wsrm");
    let runs = interleaved(|| {
        [1, 10].map(|size| {
            let mut load = Load::new(bridge.port, 4, 4, size << 20);
            let size = size as u64;
            Run::of([bridge.pid()], || size * drain.receive(|| load.send(MEBIBYTES / size)))[0]
        })
    });
    let mut row = row("CPU per byte: 10 MiB messages against 1 MiB", runs);
    row.detail += " (per MiB; 4 senders)";
    vec![row]
}
