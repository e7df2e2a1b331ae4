//! The routing table: a few contacts at each distance.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use soapbridge_common::Timestamp;

/// Contacts in a bucket, in an answer, and that keep each entry.
pub(crate) const K: usize = 12;

#[derive(Debug)]
pub(crate) struct Buckets {
    pub(crate) own: u64,
    /// By the number of leading bits shared with `own`; each with the longest silent first.
    buckets: Vec<Vec<Contact>>,
}

#[derive(Clone, Copy, Debug)]
struct Contact {
    id: u64,
    address: SocketAddr,
    heard: Timestamp,
}

impl Buckets {
    pub(crate) fn new(me: SocketAddr) -> Self {
        Self { own: id_of(me), buckets: Vec::new() }
    }

    pub(crate) fn len(&self) -> usize {
        self.buckets.iter().map(Vec::len).sum()
    }

    /// How many leading bits its nearest contact shares with it.
    pub(crate) fn depth(&self) -> usize {
        self.buckets.len()
    }

    /// Notes a sign of life. A full bucket prefers its old contacts, which are the likelier to stay.
    pub(crate) fn note(&mut self, address: SocketAddr, now: Timestamp) {
        let id = id_of(address);
        let Some(index) =
            Some((id ^ self.own).leading_zeros() as usize).filter(|&index| index < 64)
        else {
            return;
        };
        self.buckets.resize_with(self.buckets.len().max(index + 1), Vec::new);
        let bucket = &mut self.buckets[index];
        bucket.retain(|contact| contact.id != id);
        if bucket.len() == K && now.since(bucket[0].heard) > STALE {
            bucket.remove(0);
        }
        bucket.extend((bucket.len() < K).then_some(Contact { id, address, heard: now }));
    }

    pub(crate) fn remove(&mut self, address: SocketAddr) {
        let bucket = self.buckets.get_mut((id_of(address) ^ self.own).leading_zeros() as usize);
        bucket.into_iter().for_each(|bucket| bucket.retain(|contact| contact.address != address));
    }

    pub(crate) fn nearest(&self, key: u64) -> Vec<SocketAddr> {
        let mut all = Vec::from_iter(self.buckets.iter().flatten());
        if all.len() > K {
            all.select_nth_unstable_by_key(K, |contact| contact.id ^ key);
        }
        all.iter().take(K).map(|contact| contact.address).collect()
    }
}

/// A member's place among the keys. Members trust each other, so it only has to be even: this is SplitMix64.
pub(crate) fn id_of(address: SocketAddr) -> u64 {
    let mix = |mut bits: u64| {
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ bits >> 31
    };
    let ip = match address.ip() {
        IpAddr::V4(ip) => ip.to_bits().into(),
        IpAddr::V6(ip) => ip.to_bits(),
    };
    mix(mix(mix((ip >> 64) as u64) ^ ip as u64) ^ u64::from(address.port()))
}

const STALE: Duration = Duration::from_secs(600);
