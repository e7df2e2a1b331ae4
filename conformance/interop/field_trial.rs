//! The proxy in networks with no route between them, as in the field trial of the DSProxy paper.

use std::process::Command;
use std::time::Duration;

use soapbridge_conformance::harness::bridge::Bridge;
use soapbridge_conformance::harness::eventually;
use soapbridge_conformance::harness::mesh::{self, wait_for_route};
use soapbridge_conformance::harness::namespace::Namespace;
use soapbridge_conformance::harness::parties::Sink;
use soapbridge_conformance::harness::wire::{Soap, new_id, number_in};

use crate::PROGRAM;

const REQUESTS: u64 = 1000;
const CLIENTS: u64 = 12;

fn curl(url: &str, body: &str) -> std::process::Output {
    let mut command = Command::new("curl");
    command.args(["--silent", "--show-error", "--noproxy", "*", "--max-time", "120"]);
    command
        .args(["-H", "Content-Type: text/xml", "--data-binary", body, url])
        .output()
        .expect("curl is installed")
}

/// ```text
/// mobile 0 --1-- mobile 1 --2-- gateway --5-- fixed
///      \                        /
///       3------ mobile 2 ------4
/// ```
#[test]
fn a_thousand_requests_run_once_while_links_break_and_the_gateway_is_killed() {
    let networks = [(); 5].map(|()| Namespace::create());
    let cables = [(0, 1, 1), (1, 3, 2), (0, 2, 3), (2, 3, 4), (3, 4, 5)];
    cables.iter().for_each(|&(one, other, n)| networks[one].connect(&networks[other], n));
    let sink = networks[4].enter(|| Sink::start_on(9000));
    let mut nodes: [Bridge; 5] = std::array::from_fn(|at| {
        let own = |&(one, other, n): &(usize, usize, u8)| {
            [one, other].iter().position(|&end| end == at).map(|end| (n, end + 1))
        };
        let (listen, peers): (Vec<_>, Vec<_>) = cables
            .iter()
            .filter_map(own)
            .map(|(n, host)| {
                (format!("10.9.{n}.{host}:7946"), format!("10.9.{n}.{}:7946", 3 - host))
            })
            .unzip();
        let service =
            if at == 4 { mesh::service("orders", &sink.url(), "") } else { String::new() };
        let table = format!(
            "[mesh]\nlisten = {listen:?}\npeers = {peers:?}\nkey_env = 'CARGO_MANIFEST_DIR'\n"
        );
        networks[at]
            .enter(|| Bridge::launched(PROGRAM, 7000, &(mesh::proxy(7000, &service) + &table)))
    });
    [3, 2, 2]
        .into_iter()
        .enumerate()
        .for_each(|(at, hops)| networks[at].enter(|| wait_for_route(&nodes[at], Some(hops))));
    assert!(!networks[0].enter(|| curl("http://10.9.5.2:7946/", "")).status.success());

    let set = |at: usize, n: u8, state: &str| networks[at].ip(&format!("link set net{n} {state}"));
    let after = |count| eventually("the requests go on", || sink.count() >= count);
    std::thread::scope(|scope| {
        for client in 0..CLIENTS {
            let calls = move || {
                for n in (1 + client..=REQUESTS).step_by(CLIENTS as usize) {
                    let output = curl(
                        "http://127.0.0.1:7000/?uniqueServiceName=orders",
                        &Soap::V11.echo(&new_id(), n, "x"),
                    );
                    let reply = String::from_utf8_lossy(&output.stdout);
                    assert!(
                        reply.contains("EchoResponse") && number_in(&reply) == Some(n),
                        "{n}: {output:?}"
                    );
                }
            };
            let network = &networks[client as usize % 3];
            scope.spawn(move || network.enter(calls));
        }
        // Mobile 1 is left with only the long way round.
        after(100);
        set(1, 2, "down");
        networks[1].enter(|| wait_for_route(&nodes[1], Some(4)));
        // Then all three are cut off.
        after(300);
        set(2, 4, "down");
        networks[0].enter(|| wait_for_route(&nodes[0], None));
        std::thread::sleep(Duration::from_secs(2));
        assert!(sink.count() < 700);
        set(1, 2, "up");
        for count in [700, 800] {
            after(count);
            networks[3].enter(|| nodes[3].restart());
            set(2, 4, "up");
        }
    });
    networks
        .iter()
        .zip(&nodes)
        .for_each(|(network, node)| network.enter(|| node.expect_clean_drain()));
    sink.expect_once_each(REQUESTS);
}
