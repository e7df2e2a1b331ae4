//! Scenarios and other stacks that soapbridge is tested against.
