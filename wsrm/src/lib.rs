//! WS-ReliableMessaging 1.0 (February 2005) and 1.1/1.2: what goes on the wire, and the state
//! machines of both roles.
//!
//! [`Source`] and [`Destination`] deal in message numbers. They have no clock, socket or disk:
//! `handle_*` takes input and the time, and `poll_*` yields what to do. Whoever drives them keeps
//! the messages, and must store a machine's state before sending anything that depends on it.
//! For a ready-made driver, use the layers of `soapbridge-federation`.

mod body;
mod destination;
mod fault;
#[rustfmt::skip]
mod generated;
mod headers;
pub mod make_connection;
mod source;
mod version;

pub use body::{Body, Create, Created, IncompleteSequenceBehavior, Offer, Shutdown};
pub use destination::{Destination, Policy, Receipt};
pub use fault::{Fault, FaultKind};
pub use headers::{Acknowledgement, Headers, Sequence, write_ack_requested};
pub use source::{Answer, Channel, Source, SourceConfig, SourceState, Transmit};
pub use version::{NAMESPACES, Version};

/// The number at which a destination raises `MessageNumberRollover`: 2^63-1.
///
/// WS-RM 1.0 allows more, but the common stacks hold numbers as signed 64-bit integers.
pub const ROLLOVER: u64 = i64::MAX as u64;
