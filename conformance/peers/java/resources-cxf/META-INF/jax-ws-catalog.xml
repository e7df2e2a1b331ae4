<?xml version="1.0" encoding="UTF-8"?>
<!-- CXF's eventing module would fetch this schema, of which CXF has a copy. -->
<catalog xmlns="urn:oasis:names:tc:entity:xmlns:xml:catalog">
  <system systemId="http://www.w3.org/2006/03/addressing/ws-addr.xsd" uri="classpath:/schemas/wsdl/ws-addr.xsd"/>
</catalog>
