//! The durable store of soapbridge: atomic batches and group commit.
