//! When a subscription fires.

use std::time::Duration;

use soapbridge_common::Entropy;
use soapbridge_mesh::simulation::{address, timestamp};
use soapbridge_mesh::{Machine, Shelf};
use soapbridge_qos::{Member, Refusal, Settings, Value};

use crate::mesh::Mesh;

#[test]
fn a_composite_fires_when_it_should_and_only_then() {
    for hosts in [1, 2, 3, 5, 8] {
        let mut mesh = Mesh::new(8, hosts, 0.1, 1);
        mesh.subscribe(7, "a.ResponseTime + b.ResponseTime > 100 or c.Availability < 99", false);
        let mut count = 0;
        for (at, alias, values, fires) in [
            (4, "a", "ResponseTime=60", false),
            (5, "b", "ResponseTime=30", false),
            (6, "c", "Availability=99.9", false),
            (5, "b", "ResponseTime=50", true),
            (5, "b", "ResponseTime=50", false),
            (3, "b", "ResponseTime=50", false),
            (4, "a", "Cost=1", false),
            (4, "a", "ResponseTime=70", true),
            (5, "b", "ResponseTime=10", false),
            (5, "b", "ResponseTime=50", true),
            (4, "a", "ResponseTime=5", false),
            (6, "c", "Availability=90", true),
        ] {
            let ticket = mesh.publish(at, alias, values);
            mesh.wait(3);
            count += usize::from(fires);
            assert!(mesh.is_confirmed(at, ticket));
            assert_eq!(mesh.told(7, "ResponseTime").len(), count, "{hosts}: {alias} {values}");
        }
        mesh.wait(40);
        assert_eq!(mesh.told(7, "ResponseTime"), ["60", "70", "70", "5"]);
        let notifications = &mesh.log.notified[&7];
        assert_ne!(notifications[1].id, notifications[2].id);
        assert_eq!(notifications[3].services["c"].values["Availability"], Value::Float(90.0));
    }
}

#[test]
fn the_hosts_may_start_last() {
    let mut mesh = Mesh::empty(2, 0.1, 1);
    (2..8).for_each(|at| mesh.start(at));
    let tickets =
        [(3, mesh.publish(3, "a", "Cost=2")), (4, mesh.subscribe(4, "a.Cost > 1", false))];
    mesh.wait(10);
    assert!(tickets.iter().all(|&(at, ticket)| !mesh.is_confirmed(at, ticket)));
    (0..2).for_each(|at| mesh.start(at));
    mesh.wait(5);
    assert!(tickets.iter().all(|&(at, ticket)| mesh.is_confirmed(at, ticket)));
    assert_eq!(mesh.told(4, "Cost"), ["2"]);
}

#[test]
fn a_name_stands_for_one_subscription() {
    let mut mesh = Mesh::new(8, 3, 0.0, 1);
    mesh.publish(3, "a", "Cost=2");
    for (text, count) in [("a.Cost > 1", 1), ("a.Cost > 1", 1), ("a.Cost > 0", 2)] {
        let ticket = mesh.subscribe(4, text, true);
        mesh.wait(1);
        assert!(mesh.is_confirmed(4, ticket));
        assert_eq!(mesh.told(4, "Cost").len(), count);
        assert_eq!(mesh.total(|it| it.subscriptions_held + it.replicas_held), 2);
    }
    assert!(mesh.act(4, |member, now| member.unsubscribe("watch", now)));
    mesh.publish(3, "a", "Cost=3");
    mesh.wait(1);
    assert_eq!(mesh.total(|it| it.subscriptions_held + it.replicas_held), 0);
    mesh.kill(4);
    mesh.start(4);
    assert_eq!((mesh.status(4).subscriptions.len(), mesh.told(4, "Cost").len()), (0, 2));
}

#[test]
fn only_a_durable_subscription_outlasts_its_owner() {
    let mut mesh = Mesh::new(8, 2, 0.1, 1);
    mesh.publish(3, "a", "Cost=2");
    mesh.subscribe(4, "a.Cost > 1", true);
    mesh.subscribe(5, "a.Cost > 1", false);
    mesh.wait(3);
    (4..6).for_each(|at| mesh.kill(at));
    mesh.wait(32);
    assert_eq!(mesh.total(|it| it.subscriptions_held), 0);
    (4..6).for_each(|at| mesh.start(at));
    mesh.wait(5);
    mesh.publish(3, "a", "Cost=3");
    mesh.wait(3);
    assert_eq!(mesh.told(4, "Cost"), ["2", "3"]);
    assert_eq!(mesh.told(5, "Cost"), ["2"]);
}

#[test]
fn a_crash_before_the_commit_repeats_a_notification_under_its_id() {
    let mut mesh = Mesh::new(8, 2, 0.0, 1);
    mesh.subscribe(4, "a.Cost > 1", true);
    mesh.log.stalled.insert(4);
    mesh.publish(3, "a", "Cost=2");
    mesh.wait(1);
    mesh.kill(4);
    mesh.start(4);
    mesh.wait(3);
    let [first, second] = &mesh.log.notified[&4][..] else { panic!("{:?}", mesh.log.notified) };
    assert_eq!(first, second);
}

#[test]
fn an_older_value_never_follows_a_newer_one() {
    let mut mesh = Mesh::new(20, 5, 0.2, 1);
    (mesh.network.costs.latency, mesh.network.costs.jitter) = (40_000, 40_000);
    (5..20).for_each(|at| _ = mesh.subscribe(at, "a.Cost > 0", false));
    for cost in 1..=50 {
        mesh.publish(6, "a", &format!("Cost={cost}"));
        mesh.network.run_for(Duration::from_millis(30), &mut mesh.log);
    }
    mesh.wait(40);
    for at in 5..20 {
        let costs =
            Vec::from_iter(mesh.told(at, "Cost").iter().map(|it| it.parse::<u8>().unwrap()));
        assert!(costs.is_sorted_by(|a, b| a < b) && costs.last() == Some(&50), "{costs:?}");
    }
}

#[test]
fn a_provider_outdoes_stamps_from_a_clock_that_ran_ahead() {
    let mut mesh = Mesh::new(8, 2, 0.0, 1);
    mesh.subscribe(4, "a.Cost > 0", false);
    mesh.publish(3, "a", "Cost=1");
    mesh.wait(1);
    let cost = [("Cost".into(), Value::Float(2.0))];
    mesh.act(3, |it, now| it.publish("urn:a", cost, now + Duration::from_secs(3600)).unwrap());
    mesh.wait(1);
    // It loses its shelf too.
    mesh.network.kill(3);
    mesh.start(3);
    mesh.publish(3, "a", "Cost=3");
    mesh.wait(3);
    assert_eq!(mesh.told(4, "Cost"), ["1", "2", "3"]);
}

#[test]
fn unfit_publications_are_refused() {
    let (settings, now) = (Settings::default(), timestamp(0));
    let mut member =
        Member::open(address(0), settings, Shelf::in_memory(), Entropy::seeded(1), now).unwrap();
    let cost = |number| ("Cost".to_owned(), Value::Float(number));
    for (service, values) in [
        (" ", vec![cost(1.0)]),
        ("urn:a", vec![cost(f64::NAN)]),
        ("urn:a", vec![cost(1.0), cost(2.0)]),
        ("urn:a", vec![("Cost".into(), Value::Ranges(Vec::new()))]),
    ] {
        assert!(matches!(member.publish(service, values, now), Err(Refusal::Invalid(_))));
    }
    assert!(member.status().services.is_empty() && member.poll_send().is_none());
    let taken = (0..300).filter(|at| member.publish(&format!("urn:{at}"), [], now).is_ok());
    assert_eq!(taken.count(), 256);
}
