//! Packets that come again, late or damaged.

use soapbridge_mesh::Machine;
use soapbridge_mesh::simulation::address;
use soapbridge_qos::Packet;

use crate::mesh::Mesh;

/// A run with a split and a failover, and what was sent in it.
fn recorded() -> (Mesh, Vec<(usize, usize, Packet)>) {
    let mut mesh = Mesh::empty(3, 0.0, 1);
    (mesh.log.packets, mesh.settings.split_threshold) = (Some(Vec::new()), 1);
    (0..8).for_each(|at| mesh.start(at));
    (3..8).for_each(|at| _ = mesh.subscribe(at, "percentile(a.Cost, 50) > 1", true));
    mesh.publish(5, "a", "Cost=1..3:100%");
    mesh.wait(8);
    mesh.kill(0);
    mesh.publish(5, "a", "Cost=3");
    mesh.wait(10);
    mesh.start(0);
    let packets = mesh.log.packets.take().unwrap();
    (mesh, packets)
}

#[test]
fn old_packets_change_nothing() {
    let (mut mesh, packets) = recorded();
    for (from, to, packet) in packets.into_iter().rev() {
        let bytes = postcard::to_stdvec(&packet).unwrap();
        assert!(bytes.len() < 1200, "{packet:?}");
        let packet = postcard::from_bytes(&bytes).unwrap();
        mesh.act(to, |member, now| member.handle_packet(address(from), packet, now));
    }
    mesh.wait(10);
    assert!(mesh.is_one_ring());
    (3..8).for_each(|at| assert_eq!(mesh.told(at, "Cost"), ["1..3:1", "3"]));
}

#[test]
fn damaged_packets_cause_no_panic_and_no_flood() {
    let (mut mesh, packets) = recorded();
    let mut members = Vec::from_iter((0..8).map(|at| mesh.network.kill(at).unwrap()));
    let (mut now, entropy) = (mesh.network.now(), &mut mesh.network.entropy);
    let mut taken = 0;
    for (from, to, packet) in packets.iter().cycle().take(30_000) {
        let mut bytes = postcard::to_stdvec(packet).unwrap();
        let at = entropy.below(bytes.len());
        bytes[at] = [0, 1, 0x7F, 0xFF, entropy.number() as u8][entropy.below(5)];
        let Ok(packet) = postcard::from_bytes(&bytes) else { continue };
        now = now + std::time::Duration::from_millis(1);
        members[*to].handle_packet(address(*from), packet, now);
        members[*to].handle_timeout(now);
        assert!(std::iter::from_fn(|| members[*to].poll_send()).count() < 10_000);
        taken += 1;
    }
    assert!(taken > 10_000 && members.iter().all(|member| member.status().hosts.len() <= 128));
}
