//! Durable routes between WS-RM, WS-Reliability and plain SOAP, as tower layers.
