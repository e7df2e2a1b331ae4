//! A durable bridge between WS-ReliableMessaging, WS-Reliability and plain SOAP.
