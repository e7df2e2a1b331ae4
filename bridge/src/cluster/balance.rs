//! Who should hold which lease. Every bridge works this out from the same roster.

use std::collections::{BTreeMap, BTreeSet};

use soapbridge_federation::cluster::SHARDS;

use super::{Card, lease_name};

/// Spreads each route's shards evenly over the members that run it, and as far as that leaves a
/// choice, all shards over all members. A shard moves only if that makes things more even.
pub(super) fn plan<'a>(
    cards: &BTreeMap<&'a str, Card>,
    leases: &BTreeMap<String, Option<String>>,
) -> BTreeMap<String, &'a str> {
    let routes = BTreeSet::from_iter(cards.values().flat_map(|card| card.routes.keys()));
    let (mut seats, mut loads) = (Vec::new(), Loads::default());
    for route in routes {
        let runners =
            Vec::from_iter(cards.iter().filter(|(_, card)| card.routes.contains_key(route)));
        let count = runners.iter().map(|(_, card)| card.routes[route]).max().unwrap_or(0);
        for shard in 0..SHARDS {
            let lease = lease_name(route, shard);
            // A route that has changed its protocol may have a backlog in shards that it no longer fills.
            if shard < count || leases.contains_key(&lease) {
                let runners = Vec::from_iter(runners.iter().map(|(id, _)| **id));
                let holder = leases.get(&lease).and_then(Option::as_deref);
                let holder = runners.iter().copied().find(|&id| Some(id) == holder);
                holder.inspect(|id| loads.change(route, id, 1));
                seats.push(Seat { lease, route, runners, holder });
            }
        }
    }
    for seat in seats.iter_mut().filter(|seat| seat.holder.is_none()) {
        seat.holder = loads.lightest(seat).inspect(|id| loads.change(seat.route, id, 1));
    }
    while let Some((seat, from, to)) = seats.iter_mut().find_map(|seat| {
        let (from, to) = seat.holder.zip(loads.lightest(seat))?;
        let ((here, total_here), (there, total_there)) =
            (loads.of(seat.route, from), loads.of(seat.route, to));
        (here > there + 1 || (here > there && total_here > total_there + 1))
            .then_some((seat, from, to))
    }) {
        loads.change(seat.route, from, -1);
        loads.change(seat.route, to, 1);
        seat.holder = Some(to);
    }
    seats.into_iter().filter_map(|seat| Some((seat.lease, seat.holder?))).collect()
}

struct Seat<'a, 'r> {
    lease: String,
    route: &'r str,
    runners: Vec<&'a str>,
    holder: Option<&'a str>,
}

/// How many shards each member has, of each route and in all.
#[derive(Default)]
struct Loads<'a, 'r> {
    by_route: BTreeMap<(&'r str, &'a str), i32>,
    totals: BTreeMap<&'a str, i32>,
}

impl<'a, 'r> Loads<'a, 'r> {
    fn change(&mut self, route: &'r str, member: &'a str, by: i32) {
        *self.by_route.entry((route, member)).or_default() += by;
        *self.totals.entry(member).or_default() += by;
    }

    fn of(&self, route: &'r str, member: &'a str) -> (i32, i32) {
        (
            self.by_route.get(&(route, member)).map_or(0, |&count| count),
            self.totals.get(member).map_or(0, |&count| count),
        )
    }

    fn lightest(&self, seat: &Seat<'a, 'r>) -> Option<&'a str> {
        seat.runners.iter().copied().min_by_key(|id| self.of(seat.route, id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    type Leases = BTreeMap<String, Option<String>>;

    fn settle(members: &[&str], routes: &[(&str, u8)], leases: &Leases) -> Leases {
        let card = || Card {
            routes: routes.iter().map(|&(name, count)| (name.into(), count)).collect(),
            ..Card::default()
        };
        let cards = members.iter().map(|&id| (id, card())).collect();
        plan(&cards, leases).into_iter().map(|(lease, id)| (lease, Some(id.into()))).collect()
    }

    fn holders(leases: &Leases) -> String {
        leases.values().flatten().cloned().collect()
    }

    #[test]
    fn a_newcomer_gets_its_share_and_nothing_else_moves() {
        let two = settle(&["a", "b"], &[("r", 6)], &Leases::new());
        assert_eq!(holders(&two), "ababab");
        let three = settle(&["a", "b", "c"], &[("r", 6)], &two);
        assert_eq!(holders(&three), "ccabab");
        assert_eq!(settle(&["a", "b", "c"], &[("r", 6)], &three), three);
    }

    #[test]
    fn only_the_shards_of_a_dead_member_move() {
        let three = settle(&["a", "b", "c"], &[("r", 6)], &Leases::new());
        assert_eq!(holders(&three), "abcabc");
        assert_eq!(holders(&settle(&["a", "c"], &[("r", 6)], &three)), "aacacc");
    }

    #[test]
    fn routes_of_one_shard_spread_too() {
        let routes = [("p", 1), ("q", 1), ("r", 1)];
        let one = settle(&["a"], &routes, &Leases::new());
        assert_eq!(holders(&settle(&["a", "b", "c"], &routes, &one)), "bca");
    }

    #[test]
    fn shards_from_an_earlier_protocol_are_still_run() {
        let before = settle(&["a"], &[("r", 6)], &Leases::new());
        assert_eq!(holders(&settle(&["a"], &[("r", 1)], &before)), "aaaaaa");
    }
}
