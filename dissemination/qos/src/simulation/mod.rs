//! The production [`Member`](crate::Member) by the thousand, on a virtual network.

mod group;
mod tally;
mod workload;

use std::time::Duration;

use serde::Serialize;
use soapbridge_common::Entropy;
use soapbridge_mesh::hash;
use soapbridge_mesh::simulation::address;

use self::group::Group;
use self::workload::{Goal, Style, Workload};
use crate::table::Peer;

/// What to simulate.
#[derive(Clone, Debug)]
pub struct Plan {
    /// Members, at least two. The first ten are rendezvous hosts.
    pub nodes: usize,
    /// The share of packets that is lost.
    pub loss: f64,
    /// The share of members that has a subscription.
    pub subscribers: f64,
    /// Half come before the points split, and half after.
    pub publications: usize,
    /// Decides all that is left to chance.
    pub seed: u64,
}

impl Default for Plan {
    fn default() -> Self {
        Self { nodes: 1000, loss: 0.0, subscribers: 0.25, publications: 100, seed: 1 }
    }
}

/// What came of it.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    /// Whether every member had found its true successor when the subscriptions began.
    pub is_ring_whole: bool,
    /// Composite subscriptions, each of another member.
    pub subscriptions: usize,
    /// The notifications that a brute-force evaluation of every subscription calls for.
    pub expected_notifications: usize,
    /// The share of those that came, with the right values and in order.
    pub delivery_ratio: f64,
    /// Notifications that were not called for, or came twice.
    pub wrong_notifications: usize,
    /// The mean hops from a point to a subscriber.
    pub mean_hops: f64,
    /// The mean hops from a provider to the first point.
    pub publish_hops: f64,
    /// The members that only pass a publication's notifications on, for each that is notified.
    pub delivery_overhead: f64,
    /// The packets down the tree for each notification, repeats included.
    pub packets_per_notification: f64,
    /// The mean hops until both points have a subscription.
    pub install_hops: f64,
    /// The mean hops to the one point before the subscriber by Ferry's rule, over the same tables.
    pub ferry_install_hops: f64,
    /// The subscriptions of the busiest of five points, over those of the idlest or over one.
    pub imbalance_before_split: f64,
    /// How many points there are after the split.
    pub points_after_split: usize,
    /// The imbalance among those.
    pub imbalance_after_split: f64,
    /// What it would be if they lay at the hashes of their names and ranges.
    pub imbalance_if_hashed: f64,
    /// Notifications for each subscriber, with one composite subscription.
    pub composite_traffic: f64,
    /// The same with one subscription for each service, to every value that could matter.
    pub separate_traffic: f64,
    /// The same with half the budget for each response time. That gives false alarms.
    pub shared_budget_traffic: f64,
}

/// Lets the members join and subscribe, publishes, splits the points, and publishes again.
pub fn run(plan: &Plan) -> Report {
    let (nodes, mut entropy) = (plan.nodes.max(2), Entropy::seeded(plan.seed));
    let workload = Workload::draw(plan.publications, &mut entropy);
    let mut members = Vec::from_iter(0..nodes);
    let count = ((nodes as f64 * plan.subscribers) as usize).clamp(1, nodes);
    let draw = |_| (members.swap_remove(entropy.below(members.len())), Goal::draw(&mut entropy));
    let goals = Vec::from_iter((0..count).map(draw));

    let mut group = Group::grow(nodes, plan.loss, entropy.number());
    let is_ring_whole = group.is_whole();
    group.publish(workload.initial.into_iter().enumerate());
    let ferry_install_hops = mean(goals.iter().filter_map(|&(owner, _)| group.ferry_hops(owner)));
    group.subscribe(&goals, Style::Composite);
    let loads_before = group.loads();

    group.tally.is_publishing = true;
    let (early, late) = workload.publications.split_at(plan.publications / 2);
    group.publish(early.iter().copied());
    group.split(count, POINTS);
    group.publish(late.iter().copied());
    let expected = Vec::from_iter(goals.iter().map(|&(owner, it)| (owner, workload.expected(it))));
    let due: usize = expected.iter().map(|(_, states)| states.len()).sum();
    group.run_until(|group| notifications(group) >= due);
    // Time for what should not come.
    group.network.run_for(Duration::from_secs(2), &mut group.tally);

    let (tally, loads_after) = (&group.tally, group.loads());
    let right = expected.iter().map(|(owner, states)| {
        tally.notified.get(owner).map_or(0, |notified| count_in_order(notified, states))
    });
    let right: usize = right.sum();
    let hops = || tally.trees.values().flat_map(|tree| tree.subscribers.values().copied());
    let per_notification = |count: usize| count as f64 / hops().count().max(1) as f64;
    let traffic = |style| traffic(&workload, &goals, style, plan.seed);
    Report {
        is_ring_whole,
        subscriptions: count,
        expected_notifications: due,
        delivery_ratio: if due == 0 { 1.0 } else { right as f64 / due as f64 },
        wrong_notifications: notifications(&group) - right,
        mean_hops: mean(hops()),
        publish_hops: mean(tally.publish_hops.values().copied()),
        delivery_overhead: per_notification(
            tally.trees.values().map(|it| it.intermediates()).sum(),
        ),
        packets_per_notification: per_notification(tally.delivery_packets),
        install_hops: mean(tally.install_hops.values().copied()),
        ferry_install_hops,
        imbalance_before_split: imbalance(&loads_before),
        points_after_split: loads_after.len(),
        imbalance_after_split: imbalance(&loads_after),
        imbalance_if_hashed: imbalance(&loads_if_hashed(&group, &goals)),
        composite_traffic: traffic(Style::Composite),
        separate_traffic: traffic(Style::Separate),
        shared_budget_traffic: traffic(Style::SharedBudget),
    }
}

/// Replays the publications for a sample of the goals, on a small ring: its size does not matter
/// here.
fn traffic(workload: &Workload, goals: &[(usize, Goal)], style: Style, seed: u64) -> f64 {
    let goals = Vec::from_iter(goals.iter().take(SAMPLE).map(|&(_, goal)| goal).enumerate());
    let mut group = Group::grow(SAMPLE, 0.0, seed);
    group.publish(workload.initial.into_iter().enumerate());
    group.subscribe(&goals, style);
    group.publish(workload.publications.iter().copied());
    group.network.run_for(Duration::from_secs(1), &mut group.tally);
    notifications(&group) as f64 / goals.len() as f64
}

fn loads_if_hashed(group: &Group, goals: &[(usize, Goal)]) -> Vec<usize> {
    let points = group.network.member(0).into_iter().flat_map(|host| host.status().points);
    let ids = Vec::from_iter(points.map(|point| hash(point.name)));
    let point_before = |owner| {
        let id = Peer::at(address(owner)).id;
        ids.iter().min_by_key(|point| id.wrapping_sub(**point))
    };
    let points = Vec::from_iter(goals.iter().map(|&(owner, _)| point_before(owner)));
    ids.iter().map(|id| points.iter().filter(|point| **point == Some(id)).count()).collect()
}

fn notifications(group: &Group) -> usize {
    group.tally.notified.values().map(Vec::len).sum()
}

/// How many of `notified` are in `expected`, each after the one before.
fn count_in_order(notified: &[[f64; 3]], mut expected: &[[f64; 3]]) -> usize {
    let is_next = |told: &&[f64; 3]| {
        let at = expected.iter().position(|state| state == *told);
        at.inspect(|at| expected = &expected[at + 1..]).is_some()
    };
    notified.iter().filter(is_next).count()
}

fn imbalance(loads: &[usize]) -> f64 {
    let (most, least) = (loads.iter().max().unwrap_or(&0), loads.iter().min().unwrap_or(&0));
    *most as f64 / *least.max(&1) as f64
}

fn mean(numbers: impl Iterator<Item = impl Into<usize>>) -> f64 {
    let (sum, count) = numbers.fold((0, 0), |(sum, count), it| (sum + it.into(), count + 1));
    sum as f64 / f64::from(count.max(1))
}

const POINTS: usize = 10;
const SAMPLE: usize = 100;
