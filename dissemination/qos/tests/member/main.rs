//! Members on a virtual network.

mod failures;
mod mesh;
mod packets;
mod ring;
mod subscriptions;
