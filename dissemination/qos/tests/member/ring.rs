//! Joining, leaving, repair and splitting.

use soapbridge_qos::Member;

use crate::mesh::Mesh;

#[test]
fn the_ring_closes_after_half_its_members_crash() {
    let mut mesh = Mesh::new(60, 1, 0.1, 1);
    assert!(mesh.is_one_ring());
    (30..60).for_each(|at| mesh.kill(at));
    mesh.wait(15);
    assert!(mesh.is_one_ring());
}

#[test]
fn rings_that_formed_apart_merge() {
    let mut mesh = Mesh::empty(2, 0.1, 1);
    mesh.log.island = (0..60).step_by(2).collect();
    (0..60).for_each(|at| mesh.start(at));
    mesh.subscribe(10, "a.Cost > 1", false);
    mesh.publish(11, "a", "Cost=2");
    mesh.wait(15);
    assert_eq!((mesh.total(|it| it.points_held), mesh.told(10, "Cost").len()), (10, 0));
    mesh.log.island.clear();
    mesh.wait(8);
    assert!(mesh.is_one_ring());
    assert_eq!(mesh.total(|it| it.points_held), 5);
    assert_eq!(mesh.told(10, "Cost"), ["2"]);
}

#[test]
fn a_clean_stop_needs_no_timeout() {
    let mut mesh = Mesh::new(8, 3, 0.0, 1);
    let host = mesh.host_of(7);
    mesh.publish(host, "a", "Cost=1");
    mesh.subscribe(7, "not a.ServiceIsAlive or a.Cost > 1", false);
    mesh.wait(1);
    mesh.act(host, Member::leave);
    mesh.kill(host);
    mesh.wait(2);
    assert!(mesh.is_one_ring());
    assert_eq!(mesh.total(|it| it.points_held), 5);
    mesh.publish(6, "a", "Cost=2");
    mesh.wait(1);
    assert_eq!(mesh.told(7, "ServiceIsAlive"), ["false", "true"]);
}

#[test]
fn a_host_that_restarts_as_none_gives_up_its_points() {
    let mut mesh = Mesh::new(8, 2, 0.0, 1);
    mesh.kill(1);
    mesh.hosts = 1;
    mesh.start(1);
    mesh.wait(3);
    assert_eq!(mesh.status(0).points_held, 5);
}

#[test]
fn an_overloaded_point_splits_and_nothing_fires_again() {
    let mut mesh = Mesh::empty(3, 0.1, 1);
    mesh.settings.split_threshold = 8;
    (0..60).for_each(|at| mesh.start(at));
    mesh.publish(5, "a", "Cost=2");
    (0..60).for_each(|at| _ = mesh.subscribe(at, "a.Cost > 1", false));
    mesh.wait(20);
    let points = Vec::from_iter((0..3).flat_map(|host| mesh.status(host).points));
    let loads = Vec::from_iter(points.iter().filter_map(|point| point.subscriptions));
    assert!(loads.iter().sum::<usize>() == 60 && loads.iter().all(|&it| it <= 8), "{loads:?}");
    assert!(points.iter().any(|point| point.name.starts_with("ResponseTime[0..")), "{points:?}");
    mesh.publish(5, "a", "Cost=3");
    mesh.wait(3);
    (0..60).for_each(|at| assert_eq!(mesh.told(at, "Cost"), ["2", "3"]));
}
