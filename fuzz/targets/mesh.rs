//! No run of packets from other members makes a protocol on the mesh panic, or send without end.

#![no_main]

use std::time::Duration;

use libfuzzer_sys::fuzz_target;
use soapbridge_common::{Entropy, Timestamp};
use soapbridge_mesh::simulation::address;
use soapbridge_mesh::{Machine, Peers, Shelf};

fuzz_target!(|input: &[u8]| {
    let Some((protocol, packets)) = input.split_first() else { return };
    let (me, entropy, shelf) = (address(0), Entropy::seeded(1), Shelf::in_memory());
    match protocol % 6 {
        0 => feed(Peers::new(me, entropy, start()), packets),
        1 => {
            let settings = soapbridge_gossip::Settings { receives: true, ..Default::default() };
            feed(
                soapbridge_gossip::Node::open(me, settings, shelf, entropy, start()).unwrap(),
                packets,
            )
        }
        2 => feed(soapbridge_tree::Relay::new(me, entropy), packets),
        3 => feed(soapbridge_kademlia::Table::new(me, entropy), packets),
        4 => {
            let services = [(String::new(), (Default::default(), Duration::from_secs(1)))].into();
            let settings = soapbridge_proxy::Settings { services, ..Default::default() };
            feed(soapbridge_proxy::Proxy::open(settings, shelf, entropy, start()).unwrap(), packets)
        }
        _ => {
            let mut settings = soapbridge_qos::Settings::default();
            settings.is_rendezvous = true;
            feed(
                soapbridge_qos::Member::open(me, settings, shelf, entropy, start()).unwrap(),
                packets,
            )
        }
    }
});

/// Each packet follows a byte that gives its sender, and how much time passes after it.
fn feed<M: Machine>(mut machine: M, mut input: &[u8]) {
    let mut now = start();
    while let Some((&step, rest)) = input.split_first() {
        let Ok((packet, rest)) = postcard::take_from_bytes(rest) else { return };
        machine.handle_packet(address(1 + usize::from(step % 4)), packet, now);
        (input, now) = (rest, now + Duration::from_millis(u64::from(step / 4).pow(3)));
        machine.handle_timeout(now);
        assert!(std::iter::from_fn(|| machine.poll_send()).nth(100_000).is_none());
    }
}

fn start() -> Timestamp {
    Timestamp::from_millis(1 << 40)
}
