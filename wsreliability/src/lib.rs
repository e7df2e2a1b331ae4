//! WS-Reliability 1.1: wire types and state machines without I/O.
