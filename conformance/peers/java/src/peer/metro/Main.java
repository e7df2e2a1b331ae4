package peer.metro;

import jakarta.xml.ws.Endpoint;
import java.io.IOException;
import java.util.List;
import javax.xml.transform.stream.StreamSource;
import peer.Contract;
import peer.Options;
import peer.Orders;
import peer.Peer;
import peer.Source;

/** Eclipse Metro as a peer. */
public final class Main extends Peer {
  /** The 1.0 policy has no words for ordering, so Metro has its own. */
  private static final String ORDERED =
      "<sunrm:Ordered xmlns:sunrm='http://sun.com/2006/03/rm'/>\n";

  private static final String MAKE_CONNECTION =
      "<wsmc:MCSupported xmlns:wsmc='http://docs.oasis-open.org/ws-rx/wsmc/200702'/>\n";

  public static void main(String[] args) {
    // The JDK's server writes headers and body apart, which Nagle's algorithm delays by 40 ms.
    System.setProperty("sun.net.httpserver.nodelay", "true");
    // Otherwise the JDK repeats a failed POST before WS-RM hears of the loss.
    System.setProperty("sun.net.http.retryPost", "false");
    new Main().run(args, "--make-connection");
  }

  @Override
  protected void publish(Orders service, Options options) throws IOException {
    String policy =
        (options.rm.equals("1.0") ? ORDERED : "") + (options.makeConnection ? MAKE_CONNECTION : "");
    try (Contract contract = new Contract(options, policy)) {
      Endpoint endpoint = Endpoint.create(options.binding(), service);
      endpoint.setMetadata(List.of(new StreamSource(contract.url().toString())));
      endpoint.publish(options.url.toString());
    }
  }

  @Override
  protected Source connect(Options options) throws IOException {
    return new MetroSource(options);
  }
}
