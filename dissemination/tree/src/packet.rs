use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};
use soapbridge_exi::Notification;

/// The paper's notification packet, which travels as EXI.
#[derive(Clone, Debug)]
pub struct Packet(pub(crate) Notification);

impl Serialize for Packet {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0.to_exi().map_err(ser::Error::custom)?)
    }
}

impl<'de> Deserialize<'de> for Packet {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let stream = <&[u8]>::deserialize(deserializer)?;
        // Opaque data does not swell.
        Notification::from_exi(stream, stream.len() + LARGEST_XML)
            .map(Self)
            .map_err(de::Error::custom)
    }
}

/// A larger event travels as opaque bytes, which can be deflated.
pub(crate) const LARGEST_XML: usize = 64 << 10;
