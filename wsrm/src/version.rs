use serde::{Deserialize, Serialize};

/// The namespaces of both versions.
pub const NAMESPACES: [&str; 2] = [Version::V1_0.namespace(), Version::V1_1.namespace()];

/// A version of WS-ReliableMessaging.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Version {
    /// The submission of February 2005.
    V1_0,
    /// The OASIS standards 1.1 and 1.2, which are the same on the wire.
    #[default]
    V1_1,
}

impl Version {
    /// The namespace of the version's elements.
    pub const fn namespace(self) -> &'static str {
        match self {
            Self::V1_0 => "http://schemas.xmlsoap.org/ws/2005/02/rm",
            Self::V1_1 => "http://docs.oasis-open.org/ws-rx/wsrm/200702",
        }
    }

    /// The version that has `namespace`.
    pub fn from_namespace(namespace: &str) -> Option<Self> {
        [Self::V1_0, Self::V1_1].into_iter().find(|version| version.namespace() == namespace)
    }

    /// The action of the protocol message `name`.
    pub fn action(self, name: &str) -> String {
        format!("{}/{name}", self.namespace())
    }

    /// The name of the protocol message that has `action`, in either version.
    pub fn message_name(action: &str) -> Option<&str> {
        NAMESPACES.iter().find_map(|namespace| action.strip_prefix(namespace)?.strip_prefix('/'))
    }
}
