package peer;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.io.IOException;
import java.io.InputStream;
import java.net.URL;
import java.nio.file.Files;
import java.nio.file.Path;
import javax.xml.namespace.QName;

/** orders.wsdl, filled in for one run. Both stacks turn WS-RM on because of its policy. */
public final class Contract implements AutoCloseable {
  public static final QName SERVICE = new QName(Orders.NAMESPACE, "OrdersService");
  public static final QName PORT = new QName(Orders.NAMESPACE, "OrdersPort");

  private static final String RM_10 =
      """
      <wsaw:UsingAddressing xmlns:wsaw="http://www.w3.org/2006/05/addressing/wsdl"/>
      <wsrmp:RMAssertion xmlns:wsrmp="http://schemas.xmlsoap.org/ws/2005/02/rm/policy"/>
      """;
  private static final String RM_11 =
      """
      <wsam:Addressing><wsp:Policy/></wsam:Addressing>
      <wsrmp:RMAssertion xmlns:wsrmp="http://docs.oasis-open.org/ws-rx/wsrmp/200702">
        <wsp:Policy>
          <wsrmp:DeliveryAssurance>
            <wsp:Policy><wsrmp:ExactlyOnce/><wsrmp:InOrder/></wsp:Policy>
          </wsrmp:DeliveryAssurance>
        </wsp:Policy>
      </wsrmp:RMAssertion>
      """;

  private final Path file;

  /** Writes a temporary file, since JAX-WS takes a WSDL only by URL. */
  public Contract(Options options, String extraPolicy) throws IOException {
    String policy = (options.rm.equals("1.0") ? RM_10 : RM_11) + extraPolicy;
    String soap = options.soap.equals("1.1") ? "soap/" : "soap12/";
    try (InputStream template = Contract.class.getResourceAsStream("/orders.wsdl")) {
      String wsdl =
          new String(template.readAllBytes(), UTF_8)
              .replace("@SOAP@", "http://schemas.xmlsoap.org/wsdl/" + soap)
              .replace("@POLICY@", policy.indent(4).stripTrailing())
              .replace("@ADDRESS@", options.url.toString().replace("&", "&amp;"));
      file = Files.writeString(Files.createTempFile("orders", ".wsdl"), wsdl);
    }
  }

  public URL url() throws IOException {
    return file.toUri().toURL();
  }

  @Override
  public void close() throws IOException {
    Files.delete(file);
  }
}
