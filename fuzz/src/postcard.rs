//! The form in which states and messages are stored.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// Stores `value` and loads it, which must lose nothing that is stored.
pub fn store_and_load<T: Serialize + DeserializeOwned>(value: &T) -> T {
    let stored = postcard::to_stdvec(value).unwrap();
    let (loaded, rest) = postcard::take_from_bytes(&stored).unwrap();
    assert!(rest.is_empty());
    assert_eq!(postcard::to_stdvec(&loaded).unwrap(), stored);
    loaded
}
