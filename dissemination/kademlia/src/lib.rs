//! A Kademlia table over the mesh, in which event sources are found with no multicast.
//!
//! This crate is public for soapbridge's own use, and no part of the stable interface.

mod buckets;
mod entries;
mod lookup;
pub mod simulation;
mod table;

pub use entries::Entry;
pub use table::{Found, Packet, Table};
