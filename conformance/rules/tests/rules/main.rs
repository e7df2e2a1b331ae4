//! Tries the rules on mock endpoints that keep them, and then on the same with one defect each.

mod destination;
mod harness;
mod receiver;
mod report;
mod wsreliability;
mod wsrm;
