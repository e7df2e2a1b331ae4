//! What one sender has to wait for.

use std::fs::File;
use std::io::Write;
use std::time::Duration;

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::http::{Message, Server};
use soapbridge_conformance::harness::parties::{Fate, link};

use crate::load::{KIB, Load, Sender};
use crate::meter::{ROUNDS, Run, interleaved, median, seconds};
use crate::receivers::{self, Drain, Receiver, steer};
use crate::table::{Row, Target};

pub(crate) fn acknowledgement() -> Vec<Row> {
    const EACH: u64 = 1000;
    let (layer, gsoap, (to_plain, drain)) =
        (receivers::layer(), receivers::peer("peer11"), Drain::behind("wsrm"));
    let to_gsoap = Bridge::start(crate::PROGRAM, "wsrm", "wsrm", &gsoap.url(), "");
    let file = File::create(to_plain.path("bare")).unwrap();
    let syncing = Server::start(move |request| {
        (&file).write_all(&request.body).and_then(|()| file.sync_data()).unwrap();
        Message::response(202, "").into()
    });
    let bare = Drain::start();
    let mut senders = [
        (layer.port, 1),
        (to_gsoap.port, 1),
        (to_plain.port, 1),
        (syncing.port, 0),
        (bare.server.port, 0),
    ]
    .map(|(port, sequences)| (Sender::new(port, sequences, KIB), Vec::new()));

    for round in 1..=ROUNDS as u64 {
        let receivers: [Option<&dyn Receiver>; 5] =
            [Some(&layer), Some(&gsoap), Some(&drain), None, None];
        for ((sender, times), receiver) in senders.iter_mut().zip(receivers) {
            times.extend((0..EACH).map(|_| seconds(|| sender.send()) * 1e6));
            receiver.inspect(|receiver| receiver.reach(round * EACH));
        }
    }
    let [layer, to_gsoap, to_plain, floor, round_trip] = senders.map(|(_, times)| median(times));
    let row = |(name, ours): (&str, f64)| {
        Row::new(
            format!("Time to acknowledge one sender: {name}"),
            ours / floor,
            Target::AtMost(1.5),
            format!(
                "{ours:.0} µs; bare HTTP {floor:.0} µs with an fdatasync, {round_trip:.0} µs without"
            ),
        )
    };
    [("server layer", layer), ("bridge to gSOAP", to_gsoap), ("bridge to plain SOAP", to_plain)]
        .map(row)
        .into()
}

pub(crate) fn window() -> Vec<Row> {
    let (receiver, drain) = Drain::behind("wsrm");
    let slow = link(receiver.port, |_| {
        std::thread::sleep(Duration::from_millis(50));
        Fate::Pass
    });
    let senders = [("wsrm", 2000), ("wsrm, window = 1", 30)]
        .map(|(to, count)| (Bridge::start(crate::PROGRAM, "soap", to, &slow.url(), ""), count));
    let [ours, stop_and_wait] = interleaved(|| {
        senders.each_ref().map(|(bridge, count)| {
            steer(bridge, "pause");
            let sent = Load::new(bridge.port, 1, 0, KIB).send(*count);
            let release = || {
                steer(bridge, "resume");
                sent
            };
            Run::of([bridge.pid()], || drain.receive(release))[0]
        })
    });
    vec![Row::new(
        "Throughput: one ordered stream at 50 ms against stop-and-wait",
        ours.rate / stop_and_wait.rate,
        Target::AtLeast(20.0),
        format!("{:.0}/s; stop-and-wait {:.1}/s", ours.rate, stop_and_wait.rate),
    )]
}
