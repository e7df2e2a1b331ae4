//! Tries a WS-RM or WS-Reliability endpoint against named rules.
