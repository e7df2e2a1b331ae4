//! The evidence that soapbridge keeps its guarantees.

// The harness is for this workspace's tests alone, and its names say what its items do.
#[allow(missing_docs)]
pub mod harness;
pub mod simulator;
