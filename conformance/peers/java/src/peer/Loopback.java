package peer;

import java.io.IOException;
import java.net.Proxy;
import java.net.ProxySelector;
import java.net.SocketAddress;
import java.net.URI;
import java.util.List;

/**
 * The stacks dial whatever AcksTo, ReplyTo or FaultTo name: this keeps that on loopback. It is a
 * proxy selector because the JDK's HTTP clients consult one before every connection.
 */
public final class Loopback extends ProxySelector {
  static void require(URI uri) {
    if (!"127.0.0.1".equals(uri.getHost()) && !"localhost".equals(uri.getHost())) {
      throw new IllegalArgumentException("only 127.0.0.1 and localhost are allowed: " + uri);
    }
  }

  @Override
  public List<Proxy> select(URI uri) {
    require(uri);
    return List.of(Proxy.NO_PROXY);
  }

  @Override
  public void connectFailed(URI uri, SocketAddress proxy, IOException cause) {
    // There is no other proxy to fall back on.
  }
}
