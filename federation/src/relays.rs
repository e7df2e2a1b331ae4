//! Subscribers that get their events through a tree. This is public for the daemon alone, and no part of
//! the stable interface.

use soapbridge_soap::addressing::EndpointReference;

use crate::Route;

/// As an extension of a request to the client for callbacks: send this event to all of these. Each is what
/// a subscriber said of itself.
#[derive(Clone, Debug)]
pub struct Relays(pub Vec<String>);

/// As an extension of the response: the places in the list of those that did not get it. They are sent
/// it directly.
#[derive(Clone, Debug)]
pub struct Missed(pub Vec<usize>);

/// Has the event source of `route` send to its relays together.
pub fn spread(mut route: Route) -> Route {
    route.to.spreads = true;
    route
}

/// Has `route` offer itself as a relay when it subscribes.
pub fn offer(mut route: Route, relay: String) -> Route {
    route.from.source.iter_mut().for_each(|source| source.relay = Some(relay.clone()));
    route
}

/// Where `route` asks for its events to be sent.
pub fn notify_to(route: &Route) -> Option<EndpointReference> {
    let parameters = route.from.source.as_ref()?.parameters.iter().cloned();
    Some(parameters.fold(
        EndpointReference::new(route.notify_to()?.to_string()),
        EndpointReference::raw_parameter,
    ))
}
