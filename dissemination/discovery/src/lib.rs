//! WS-Discovery 2005/04 and 1.1: the messages, and an [`Agent`] that does no I/O.
//!
//! This crate is public for soapbridge's own use, and no part of the stable interface.

mod agent;
mod message;
mod service;

use std::net::{Ipv4Addr, SocketAddrV4};

pub use agent::{Agent, Datagram, Found};
pub use message::{Body, Message, Version};
pub use service::{Probe, Service};

/// Where ad hoc discovery happens.
pub const GROUP: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(239, 255, 255, 250), 3702);
