//! WS-ReliableMessaging 1.0 and 1.1: wire types and state machines without I/O.
