//! Hosts and providers that crash.

use soapbridge_mesh::simulation::index;

use crate::mesh::Mesh;

#[test]
fn no_subscription_is_lost_with_any_two_adjacent_points() {
    for (first, seed) in (0..5).flat_map(|first| (0..4).map(move |seed| (first, seed))) {
        let mut mesh = Mesh::new(40, 5, 0.1, seed);
        mesh.publish(39, "a", "Cost=2");
        (5..40).for_each(|at| _ = mesh.subscribe(at, "a.Cost > 1", true));
        mesh.wait(4);
        let points = mesh.status(39).points;
        for point in [first, (first + 1) % 5] {
            let host = index(points[point].host.unwrap());
            assert_eq!(mesh.status(host).points_held, 1);
            mesh.kill(host);
        }
        mesh.publish(39, "a", "Cost=3");
        mesh.wait(10);
        assert_eq!(mesh.total(|it| it.subscriptions_held), 35, "point {first}, seed {seed}");
        (5..40).for_each(|at| assert_eq!(mesh.told(at, "Cost"), ["2", "3"], "{first}, {seed}"));
        mesh.publish(39, "a", "Cost=4");
        mesh.wait(15);
        (5..40).for_each(|at| assert_eq!(mesh.told(at, "Cost"), ["2", "3", "4"]));
        assert_eq!(mesh.total(|it| it.replicas_held), 35);
    }
}

#[test]
fn a_point_is_restored_from_the_replica_without_the_owner() {
    let mut mesh = Mesh::new(8, 5, 0.0, 1);
    mesh.subscribe(7, "a.Cost > 1", false);
    mesh.wait(1);
    mesh.kill(mesh.host_of(7));
    mesh.kill(7);
    assert_eq!(mesh.total(|it| it.subscriptions_held), 0);
    mesh.wait(7);
    assert_eq!((mesh.total(|it| it.subscriptions_held), mesh.total(|it| it.replicas_held)), (1, 1));
}

#[test]
fn failover_neither_repeats_nor_loses_a_notification() {
    for (hosts, seed) in [2, 3].into_iter().flat_map(|it| (0..10).map(move |seed| (it, seed))) {
        let mut mesh = Mesh::new(8, hosts, 0.1, seed);
        mesh.subscribe(7, "a.Cost + b.Cost > 10", false);
        mesh.publish(5, "a", "Cost=6");
        mesh.publish(6, "b", "Cost=6");
        mesh.wait(4);
        let host = mesh.host_of(7);
        mesh.kill(host);
        mesh.wait(10);
        assert_ne!(mesh.host_of(7), host);
        mesh.publish(5, "a", "Cost=7");
        mesh.wait(3);
        mesh.start(host);
        mesh.wait(15);
        assert_eq!(mesh.told(7, "Cost"), ["6", "7"], "{hosts} hosts, seed {seed}");
    }
}

#[test]
fn the_replica_tells_what_came_and_went_during_the_failover() {
    let mut mesh = Mesh::new(8, 2, 0.0, 1);
    mesh.subscribe(7, "a.Cost > 1", false);
    mesh.publish(7, "a", "Cost=0");
    mesh.wait(1);
    mesh.kill(mesh.host_of(7));
    for cost in ["Cost=2", "Cost=3", "Cost=0"] {
        mesh.publish(7, "a", cost);
        mesh.wait(1);
    }
    mesh.wait(7);
    assert_eq!(mesh.told(7, "Cost"), ["2", "3"]);
}

#[test]
fn values_and_subscriptions_outlast_the_only_host() {
    for downtime in [0, 40] {
        let mut mesh = Mesh::new(8, 1, 0.1, 1);
        mesh.subscribe(7, "a.Cost + b.Cost > 10", false);
        mesh.publish(5, "a", "Cost=6");
        mesh.publish(6, "b", "Cost=6");
        mesh.wait(3);
        mesh.kill(0);
        mesh.wait(downtime);
        mesh.start(0);
        mesh.wait(6);
        mesh.publish(5, "a", "Cost=7");
        mesh.wait(3);
        assert_eq!(mesh.told(7, "Cost"), ["6", "7"]);
    }
}

#[test]
fn a_failed_provider_is_announced_once_and_comes_back() {
    for provider in 0..7 {
        let mut mesh = Mesh::new(8, 3, 0.1, 1);
        mesh.subscribe(7, "a.ServiceIsAlive or not a.ServiceIsAlive", false);
        mesh.publish(provider, "a", "Cost=1");
        mesh.wait(20);
        mesh.kill(provider);
        mesh.wait(12);
        assert_eq!(mesh.told(7, "ServiceIsAlive"), ["true", "false"]);
        mesh.start(provider);
        mesh.wait(6);
        assert!(mesh.act(provider, |member, now| member.withdraw("urn:a", now)));
        mesh.wait(3);
        assert_eq!(mesh.told(7, "ServiceIsAlive"), ["true", "false", "true", "false"]);
    }
}

#[test]
fn a_provider_refutes_an_announcement_that_only_a_subscriber_remembers() {
    let mut mesh = Mesh::new(4, 1, 0.0, 1);
    mesh.subscribe(3, "not a.ServiceIsAlive", true);
    mesh.publish(2, "a", "Cost=1");
    for failures in 1..=2 {
        mesh.wait(15);
        mesh.kill(2);
        mesh.wait(7);
        assert_eq!(mesh.told(3, "Cost").len(), failures);
        mesh.kill(0);
        [0, 2].into_iter().for_each(|at| mesh.start(at));
    }
}

#[test]
fn a_former_provider_takes_nothing_with_it() {
    let mut mesh = Mesh::new(8, 2, 0.0, 1);
    mesh.subscribe(7, "not a.ServiceIsAlive or a.Cost > 0", false);
    for (provider, cost) in [(4, "Cost=1"), (5, "Cost=2"), (6, "Cost=3")] {
        mesh.publish(provider, "a", cost);
        mesh.wait(1);
    }
    mesh.act(4, soapbridge_qos::Member::leave);
    mesh.kill(5);
    mesh.wait(10);
    mesh.start(5);
    mesh.wait(10);
    assert_eq!(mesh.told(7, "Cost"), ["1", "2", "3"]);
    assert!(mesh.status(5).services.is_empty());
}

#[test]
fn a_host_that_is_cut_off_raises_no_false_alarm() {
    let mut mesh = Mesh::new(8, 3, 0.0, 1);
    mesh.subscribe(7, "a.ServiceIsAlive or not a.ServiceIsAlive", false);
    mesh.publish(5, "a", "Cost=1");
    mesh.wait(1);
    mesh.log.island.insert(0);
    mesh.wait(20);
    mesh.log.island.clear();
    mesh.wait(8);
    assert!(mesh.is_one_ring() && mesh.status(7).hosts.len() == 3);
    assert_eq!(mesh.told(7, "ServiceIsAlive"), ["true"]);
}

#[test]
fn the_last_member_still_learns_of_a_failure() {
    let mut mesh = Mesh::new(2, 1, 0.0, 1);
    mesh.subscribe(0, "not a.ServiceIsAlive", false);
    mesh.publish(1, "a", "Cost=1");
    mesh.wait(1);
    mesh.kill(1);
    mesh.wait(6);
    assert_eq!(mesh.told(0, "ServiceIsAlive"), ["false"]);
}

#[test]
fn a_provider_may_restart_at_another_address() {
    let mut mesh = Mesh::new(4, 1, 0.0, 1);
    mesh.subscribe(2, "a.ServiceIsAlive or not a.ServiceIsAlive", false);
    mesh.publish(3, "a", "Cost=1");
    mesh.wait(1);
    mesh.kill(3);
    mesh.wait(6);
    let shelf = mesh.shelves.remove(&3).unwrap();
    mesh.shelves.insert(9, shelf);
    mesh.start(9);
    mesh.wait(10);
    assert_eq!(mesh.told(2, "ServiceIsAlive"), ["true", "false", "true"]);
}
