//! Little memory, stalled clients and a full disk.

use std::io::Write;
use std::process::Command;
use std::time::Instant;

use flate2::Compression;
use flate2::write::GzEncoder;
use soapbridge_conformance::harness::bridge::{Bridge, route};
use soapbridge_conformance::harness::http::{Connection, Message, connect};
use soapbridge_conformance::harness::parties::{Sink, assert_in_order};
use soapbridge_conformance::harness::wire::{Soap, order};
use soapbridge_conformance::harness::{eventually, free_port, url};

use crate::power_cut::Disk;
use crate::{PROGRAM, bridge};

fn allow_many_connections() {
    let arguments = ["--pid", &std::process::id().to_string(), "--nofile=4096:"];
    assert!(Command::new("prlimit").args(arguments).status().unwrap().success());
}

#[test]
fn under_a_memory_cap_hostile_messages_are_refused_and_stalled_clients_hold_up_nothing() {
    allow_many_connections();
    let (sink, port) = (Sink::start(), free_port());
    let mut bridge = Bridge::configure(PROGRAM, port, &route(port, "soap", "soap", &sink.url()));
    // From the start: the allocator reserves address space to suit the limit that it finds.
    bridge.launch_limited("--data=536870912");
    let stall = |index: usize| {
        let mut stream = connect(bridge.port).unwrap();
        let sent = [
            "",
            "POST /orders HTTP/1.1\r\nHo",
            "POST /orders HTTP/1.1\r\nContent-Length: 60000000\r\n\r\n<",
        ][index % 3];
        stream.write_all(sent.as_bytes()).unwrap();
        stream
    };
    let _stalled: Vec<_> = (0..1000).map(stall).collect();

    let mut gzip = GzEncoder::new(Vec::new(), Compression::best());
    gzip.write_all(&vec![b' '; 16 << 20]).unwrap();
    let bomb = Message::post(gzip.finish().unwrap().repeat(256)).with("content-encoding", "gzip");
    for (request, limit) in [
        (&Message::post(vec![b' '; 100 << 20]), "limits.message_size"),
        (&Message::post(Soap::V11.envelope("", &"<a>".repeat(10 << 20))), "limits.depth"),
        (&bomb, "limits.message_size"),
    ] {
        let started = Instant::now();
        assert!(request.send(bridge.port).text().contains(limit));
        println!("{} bytes refused after {:?}", request.body.len(), started.elapsed());
    }
    std::thread::scope(|scope| {
        (0..16).for_each(|_| {
            drop(scope.spawn(|| assert!(matches!(bomb.send(bridge.port).status(), 413 | 503))))
        });
        (1..=100).for_each(|n| assert_eq!(bridge.post(Soap::V11.submit(n)).status(), 202));
    });
    sink.expect_in_order(100);
    let status = std::fs::read_to_string(format!("/proc/{}/status", bridge.pid())).unwrap();
    println!("{}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap());
}

#[test]
fn a_full_disk_stops_acknowledgements_and_with_space_back_all_is_delivered() {
    let (disk, port) = (Disk::new("64M"), free_port());
    let bridge = bridge(
        "soap",
        "soap",
        &url(port),
        &format!("[store]\npath = '{}/data'", disk.path().display()),
    );
    let is_ready = || Message::get("/ready").send(bridge.admin).status() == 200;
    let envelope = |n| {
        let id = soapbridge_conformance::harness::wire::addressing("urn:a", &format!("urn:{n}"));
        Message::post(Soap::V11.envelope(&id, &order("Submit", n, &"x".repeat(20_000))))
    };
    let (mut connection, mut next) = (Connection::new(bridge.port), 1);
    let mut send_until_refused = || {
        while connection.exchange(&envelope(next)).unwrap().status() == 202 {
            next += 1;
        }
        next
    };

    // First something else takes every last block at once; then the backlog itself fills the disk.
    (1..=50).for_each(|n| assert_eq!(envelope(n).send(bridge.port).status(), 202));
    let mut ballast = std::fs::File::create(disk.path().join("ballast")).unwrap();
    while ballast.write_all(&[0; 1024]).is_ok() {}
    let first_refused = send_until_refused();
    eventually("it is not ready", || !is_ready());
    ballast.set_len(30 << 20).unwrap();
    eventually("it is ready again", is_ready);
    let refused = send_until_refused();
    assert!(refused > first_refused + 100 && !is_ready());

    drop(ballast);
    std::fs::remove_file(disk.path().join("ballast")).unwrap();
    let sink = Sink::start_on(port);
    eventually("the refused message is taken", || {
        envelope(refused).send(bridge.port).status() == 202
    });
    bridge.expect_clean_drain();
    assert_in_order(&sink.numbers(), refused);
    assert!(is_ready());
}
