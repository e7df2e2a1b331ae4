//! What the fuzz targets share.

pub mod message;
pub mod postcard;
pub mod xml;
