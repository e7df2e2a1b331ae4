//! A WS-Eventing subscriber that sends exactly what the test says.

use super::http::Message;
use super::wire::{Soap, WSA, addressing, element, new_id};

pub const WSE04: &str = "http://schemas.xmlsoap.org/ws/2004/08/eventing";
pub const WSE11: &str = "http://www.w3.org/2011/03/ws-evt";
pub const WSA04: &str = "http://schemas.xmlsoap.org/ws/2004/08/addressing";

/// The namespaces of WS-Eventing and WS-Addressing.
pub type Dialect = (&'static str, &'static str);
pub const DPWS: Dialect = (WSE04, WSA);
pub const W3C: Dialect = (WSE11, WSA);
pub const DIALECTS: [Dialect; 3] = [(WSE04, WSA04), DPWS, W3C];

/// The `to` of a route whose event source is at `/events` on `port`. `more` starts with a comma.
pub fn source_at(port: u16, more: &str) -> String {
    format!("to = {{ protocol = 'eventing', listen = 'http://127.0.0.1:{port}/events'{more} }}\n")
}

/// A route that takes messages in `protocol` at `/orders`, and is an event source on the same `port`.
pub fn source_route(port: u16, protocol: &str, more: &str) -> String {
    let from = format!("from = {{ protocol = '{protocol}', listen = '{}' }}", super::url(port));
    format!("[[route]]\nname = 'events'\n{from}\n{}", source_at(port, more))
}

/// The request `name`, inside which `w` is bound to WS-Eventing.
pub fn request((wse, wsa): Dialect, name: &str, headers: &str, content: &str) -> Message {
    let headers = addressing(&format!("{wse}/{name}"), &new_id()) + headers;
    let body = format!("<w:{name} xmlns:w='{wse}'>{content}</w:{name}>");
    Message::post(Soap::V12.envelope(&headers, &body).replace(WSA, wsa)).at("/events")
}

pub fn delivery(url: &str) -> String {
    format!("<w:Delivery><w:NotifyTo><a:Address>{url}</a:Address></w:NotifyTo></w:Delivery>")
}

pub struct Subscription {
    port: u16,
    dialect: Dialect,
    pub id: String,
    pub response: String,
}

impl Subscription {
    #[track_caller]
    pub fn new(port: u16, dialect: Dialect, content: &str) -> Self {
        let response = request(dialect, "Subscribe", "", content).send(port).text();
        Self {
            port,
            dialect,
            id: element(&response, "Identifier").expect(&response).to_owned(),
            response,
        }
    }

    /// Asks its manager, by the reference parameter.
    pub fn manage(&self, name: &str, content: &str) -> Message {
        let parameter = format!("<Identifier xmlns='{}'>{}</Identifier>", self.dialect.0, self.id);
        request(self.dialect, name, &parameter, content).send(self.port)
    }
}
