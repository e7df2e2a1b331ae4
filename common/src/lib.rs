//! Range sets, time and send windows shared by soapbridge's protocols.
