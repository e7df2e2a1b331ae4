package peer.cxf;

import java.io.IOException;
import org.apache.cxf.Bus;
import org.apache.cxf.BusFactory;
import org.apache.cxf.jaxws.EndpointImpl;
import org.apache.cxf.ws.rm.RMConfiguration;
import org.apache.cxf.ws.rm.RMManager;
import org.apache.cxf.ws.rm.persistence.jdbc.RMTxStore;
import peer.Contract;
import peer.Options;
import peer.Orders;
import peer.Peer;
import peer.Source;

/** Apache CXF as a peer. */
public final class Main extends Peer {
  private static final long ECHO_RETRANSMISSION_MS = 1_000;

  public static void main(String[] args) {
    new Main().run(args, "--addressing", "--decoupled", "--store");
  }

  @Override
  protected void publish(Orders service, Options options) throws IOException {
    try (Contract contract = new Contract(options, "")) {
      String wsdl = contract.url().toString();
      new EndpointImpl(bus(options), service, options.binding(), wsdl)
          .publish(options.url.toString());
    }
  }

  @Override
  protected Source connect(Options options) throws IOException {
    return new CxfSource(bus(options), options);
  }

  private static Bus bus(Options options) {
    Bus bus = BusFactory.getDefaultBus();
    RMConfiguration rm = bus.getExtension(RMManager.class).getConfiguration();
    // The 1.0 policy has no words for the delivery assurance.
    rm.setDeliveryAssurance(RMConfiguration.DeliveryAssurance.EXACTLY_ONCE);
    rm.setInOrder(options.serve);
    // CXF resends while it still waits for a reply, and a bare ack to that resend fails the call.
    rm.setBaseRetransmissionInterval(
        options.echo ? ECHO_RETRANSMISSION_MS : Source.RETRANSMISSION_MS);
    rm.setExponentialBackoff(false);
    if (options.store != null) {
      System.setProperty("derby.system.home", options.store);
      RMTxStore store = new RMTxStore();
      store.init();
      bus.getExtension(RMManager.class).setStore(store);
    }
    return bus;
  }
}
