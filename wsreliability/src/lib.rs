//! OASIS WS-Reliability 1.1: what goes on the wire, and the state machines of both roles.
//!
//! [`Sender`] and [`Receiver`] each look after one group, and deal in message numbers. They have
//! no clock, socket or disk: `handle_*` takes input and the time, and `poll_*` yields what to do.
//! Whoever drives them keeps the messages, and must store a machine's state before sending
//! anything that depends on it. For a ready-made driver, use the layers of
//! `soapbridge-federation`.

mod dialect;
mod fault;
#[rustfmt::skip]
mod generated;
mod poll;
mod receiver;
mod request;
mod response;
mod sender;

pub use dialect::{Dialect, NAMESPACES};
pub use fault::{Fault, FaultKind};
pub use poll::{PollRequest, Reference};
pub use receiver::{Closure, Receipt, Receiver};
pub use request::{GroupTimer, Guarantees, ReplyPattern, Request, SequenceNum};
pub use response::{Reply, Response};
pub use sender::{Sender, SenderConfig, SenderState, Transmit};
