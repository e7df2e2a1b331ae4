package peer;

import jakarta.jws.WebService;
import jakarta.xml.ws.WebServiceException;
import java.util.function.LongConsumer;

/** Reports each delivery, so that a test can see order and repeats. */
@WebService(
    endpointInterface = "peer.Orders",
    targetNamespace = Orders.NAMESPACE,
    serviceName = "OrdersService",
    portName = "OrdersPort")
public final class OrdersService implements Orders {
  private final LongConsumer deliveries;

  OrdersService(LongConsumer deliveries) {
    this.deliveries = deliveries;
  }

  @Override
  public void submit(Order order) {
    deliveries.accept(order.n);
  }

  @Override
  public Order echo(Order order) {
    submit(order);
    if ("fault".equals(order.text)) {
      throw new WebServiceException("the order asked for a fault");
    }
    return order;
  }
}
