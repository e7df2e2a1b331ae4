//! What is subscribed to and published, and by brute force what should fire.
//!
//! The brute force shares no code with the expressions or the points.

use std::collections::BTreeMap;

use soapbridge_common::Entropy;

use crate::{Expression, Notification, Scheme, Value};

/// A service's response time and availability.
pub(super) type Levels = [f64; 2];

/// The condition `a.ResponseTime + b.ResponseTime > budget or c.Availability < floor`.
#[derive(Clone, Copy)]
pub(super) struct Goal {
    services: [usize; 3],
    budget: f64,
    floor: f64,
}

/// How a goal is subscribed to.
#[derive(Clone, Copy)]
pub(super) enum Style {
    Composite,
    /// One subscription for each service, which tell enough to work the composite out.
    Separate,
    /// One for each service, with half the budget for each response time.
    SharedBudget,
}

pub(super) struct Workload {
    pub(super) initial: [Levels; SERVICES],
    pub(super) publications: Vec<(usize, Levels)>,
}

impl Workload {
    pub(super) fn draw(publications: usize, entropy: &mut Entropy) -> Self {
        let levels = |it: &mut Entropy| [100.0 * it.fraction(), 98.0 + 2.0 * it.fraction()];
        let initial = std::array::from_fn(|_| levels(entropy));
        let publications = (0..publications).map(|_| (entropy.below(SERVICES), levels(entropy)));
        Self { initial, publications: publications.collect() }
    }

    /// The values of each notification that `goal` should get, in order.
    pub(super) fn expected(&self, goal: Goal) -> Vec<[f64; 3]> {
        let (mut levels, [a, b, c]) = (self.initial, goal.services);
        let mut states = vec![[levels[a][0], levels[b][0], levels[c][1]]];
        for &(service, published) in &self.publications {
            levels[service] = published;
            states.push([levels[a][0], levels[b][0], levels[c][1]]);
        }
        states.dedup();
        states.retain(|[a, b, c]| a + b > goal.budget || *c < goal.floor);
        states
    }
}

impl Goal {
    pub(super) fn draw(entropy: &mut Entropy) -> Self {
        let first = 3 * entropy.below(SERVICES / 3);
        Self {
            services: [first, first + 1, first + 2],
            budget: 100.0 + 80.0 * entropy.fraction(),
            floor: 98.0 + 0.4 * entropy.fraction(),
        }
    }

    pub(super) fn expressions(self, style: Style) -> Vec<Expression> {
        let Self { budget, floor, .. } = self;
        let each = |limit: f64, floor: f64| {
            vec![
                format!("a.ResponseTime >= {limit}"),
                format!("b.ResponseTime >= {limit}"),
                format!("c.Availability < {floor}"),
            ]
        };
        let texts = match style {
            Style::Composite => {
                vec![format!(
                    "a.ResponseTime + b.ResponseTime > {budget} or c.Availability < {floor}"
                )]
            }
            // Even with the other at its worst, a response time below this cannot matter.
            Style::Separate => each(budget - 100.0, floor),
            Style::SharedBudget => each(budget / 2.0, floor),
        };
        let aliases = ["a", "b", "c"].map(String::from).into_iter();
        let services = BTreeMap::from_iter(aliases.zip(self.services.map(uri)));
        let parse = |text: &String| Expression::parse(text, &services, &Scheme::default());
        texts.iter().map(|text| parse(text).expect("the workload is well-formed")).collect()
    }
}

pub(super) fn uri(service: usize) -> String {
    format!("urn:service:{service}")
}

pub(super) fn values([response_time, availability]: Levels) -> [(String, Value); 2] {
    [("ResponseTime", response_time), ("Availability", availability)]
        .map(|(name, number)| (name.into(), Value::Float(number)))
}

/// The values in a notification, to compare with those that are expected.
pub(super) fn told(notification: &Notification) -> [f64; 3] {
    [("a", "ResponseTime"), ("b", "ResponseTime"), ("c", "Availability")].map(|(alias, name)| {
        let value = notification.services.get(alias).and_then(|service| service.values.get(name));
        value.map_or(f64::NAN, Value::mean)
    })
}

/// Four chains of three.
pub(super) const SERVICES: usize = 12;
