//! One event source that stands in for many. This is public for the daemon's proxy alone, and no part of the
//! stable interface.
//!
//! A subscription names its real source, and belongs to the *topic* of that source, its dialect and its
//! filter. An event names its topic, since the real source has applied the filter.

use http::Uri;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use soapbridge_common::Timestamp;
use soapbridge_eventing::{Dialect, Filter, Subscriber};

use crate::engine::Returned;
use crate::{Error, Handle};

/// As an extension of a request.
#[derive(Clone, Debug)]
pub enum Channel {
    /// A Subscribe is for the source of this name.
    Source(String),
    /// An event is of the topic with this [number](Topic::number).
    Topic(u64),
}

/// What needs one subscription at the real source.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Topic {
    /// The source's name.
    pub source: String,
    /// The subscribers' dialect.
    pub dialect: Dialect,
    /// Their filter.
    pub filter: Option<Filter>,
}

impl Topic {
    /// The same wherever it is worked out.
    pub fn number(&self) -> u64 {
        let digest = Sha256::digest(postcard::to_stdvec(self).unwrap_or_default());
        digest.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes))
    }
}

/// The topics that have subscribers at a route, with how many.
pub async fn topics(route: &Handle) -> Result<Vec<(Topic, usize)>, Error> {
    route.inspect(|engine| Ok(engine.topics())).await
}

/// Gives `subscriber` what came of its request to the source at `url`.
pub fn take_answer(subscriber: &mut Subscriber, returned: &Returned, url: &Uri, now: Timestamp) {
    crate::eventing::take_answer(subscriber, &returned.0, url, &[], now);
}
