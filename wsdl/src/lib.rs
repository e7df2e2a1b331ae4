//! Reads WS-RM Policy from a WSDL, and republishes the WSDL for a bridge.
