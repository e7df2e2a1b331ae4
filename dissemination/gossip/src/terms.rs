//! How a message spreads.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A style of gossip.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Mode {
    /// Payloads follow a tree, and identifiers the other links.
    #[default]
    Tree,
    /// Each member sends the payload to some peers.
    EagerPush,
    /// Each member tells some peers, which fetch it.
    LazyPush,
    /// Each member asks a peer for its payloads now and then.
    EagerPull,
    /// Each member asks a peer for its identifiers now and then, and fetches what is new.
    LazyPull,
}

impl Mode {
    /// Each, with its name in configuration and headers.
    pub const ALL: [(Self, &str); 5] = [
        (Self::Tree, "tree"),
        (Self::EagerPush, "eager-push"),
        (Self::LazyPush, "lazy-push"),
        (Self::EagerPull, "eager-pull"),
        (Self::LazyPull, "lazy-pull"),
    ];

    /// Its name.
    pub fn name(self) -> &'static str {
        Self::ALL[self as usize].1
    }
}

/// What a route or a client asks for. The rest follows from the size of the group.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Wishes {
    /// The style.
    pub mode: Mode,
    /// How many peers each member pushes to.
    pub fanout: Option<u8>,
    /// How far the message is pushed.
    pub hops: Option<u8>,
    /// In lazy push, for how many hops the payload is pushed all the same.
    pub eager_hops: u8,
    /// How long members remember the identifier. With zero they pass on every copy: balls and bins.
    pub id_ttl: Option<Duration>,
    /// How long members keep the payload for others. With zero, gossip is eager push.
    pub data_ttl: Option<Duration>,
    /// The rule for the replies.
    pub filter: Option<String>,
    /// How long to wait for replies.
    pub timeout: Option<Duration>,
}

/// The most that a member grants, whoever asks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Caps {
    /// Of fanout.
    pub fanout: u8,
    /// Of hops.
    pub hops: u8,
    /// Of IdTTL and DataTTL.
    pub ttl: Duration,
}

impl Default for Caps {
    fn default() -> Self {
        Self { fanout: 32, hops: 64, ttl: Duration::from_secs(86_400) }
    }
}

/// The paper's header, as it travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) mode: Mode,
    pub(crate) fanout: u8,
    /// How many are left.
    pub(crate) hops: u8,
    pub(crate) eager_hops: u8,
    pub(crate) travelled: u8,
    pub(crate) id_ttl: Duration,
    pub(crate) data_ttl: Duration,
}

impl Terms {
    pub(crate) fn new(wishes: &Wishes, members: usize, caps: Caps) -> Self {
        let members = members.max(2) as f64;
        // Everyone is reached 99 times in 100 at 5% loss (Eugster and others, 2004).
        let fanout = wishes.fanout.unwrap_or(((members.ln() + 4.6) / 0.95).ceil() as u8);
        let rounds = (members.ln() / f64::from(fanout.max(2)).ln()).ceil() as u8;
        let data_ttl = wishes.data_ttl.unwrap_or(DATA_TTL);
        let id_ttl = wishes.id_ttl.unwrap_or(data_ttl.max(Duration::from_secs(60)));
        let hops = wishes.hops.unwrap_or(match wishes.mode {
            _ if id_ttl.is_zero() => rounds + 1,
            Mode::Tree if !data_ttl.is_zero() => u8::MAX,
            _ => rounds + 3,
        });
        Self {
            mode: wishes.mode,
            fanout,
            hops,
            eager_hops: wishes.eager_hops,
            travelled: 0,
            id_ttl,
            data_ttl,
        }
        .capped(caps)
    }

    pub(crate) fn capped(mut self, caps: Caps) -> Self {
        (self.fanout, self.hops) = (self.fanout.min(caps.fanout), self.hops.min(caps.hops));
        (self.id_ttl, self.data_ttl) = (self.id_ttl.min(caps.ttl), self.data_ttl.min(caps.ttl));
        if self.id_ttl.is_zero() {
            self.data_ttl = Duration::ZERO;
            // Nothing else ends balls and bins, whose copies multiply at every hop.
            self.hops = self.hops.min(MOST_BALLS.ilog(u32::from(self.fanout.max(2))) as u8);
        }
        if self.data_ttl.is_zero() {
            self.mode = Mode::EagerPush;
        }
        self
    }

    /// The terms at the next member.
    pub(crate) fn onward(self) -> Self {
        Self {
            hops: self.hops.saturating_sub(1),
            travelled: self.travelled.saturating_add(1),
            ..self
        }
    }

    /// An identifier outlasts its payload everywhere, or the message would be fetched again.
    pub(crate) fn id_lifetime(self) -> Duration {
        if self.id_ttl.is_zero() {
            self.id_ttl
        } else {
            self.id_ttl.max(self.data_ttl + Duration::from_secs(60))
        }
    }
}

pub(crate) const DATA_TTL: Duration = Duration::from_secs(3600);
const MOST_BALLS: u32 = 1 << 16;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fanout_is_the_papers() {
        let fanout = |members| Terms::new(&Wishes::default(), members, Caps::default()).fanout;
        assert_eq!([10, 250].map(fanout), [8, 11]);
    }

    #[test]
    fn nothing_passes_the_caps() {
        let greedy = Wishes {
            fanout: Some(255),
            hops: Some(255),
            data_ttl: Some(Duration::MAX),
            ..Wishes::default()
        };
        let terms = Terms::new(&greedy, 10, Caps::default());
        assert_eq!((terms.fanout, terms.hops, terms.id_lifetime().as_secs()), (32, 64, 86_460));
        assert_eq!(Terms { id_ttl: Duration::ZERO, ..terms }.capped(Caps::default()).hops, 3);
    }
}
