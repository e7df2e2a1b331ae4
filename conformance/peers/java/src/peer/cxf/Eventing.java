package peer.cxf;

import jakarta.jws.Oneway;
import jakarta.jws.WebParam;
import jakarta.jws.WebService;
import jakarta.xml.bind.JAXBElement;
import java.io.IOException;
import java.net.ProxySelector;
import org.apache.cxf.jaxws.JaxWsProxyFactoryBean;
import org.apache.cxf.jaxws.JaxWsServerFactoryBean;
import org.apache.cxf.ws.addressing.EndpointReferenceType;
import org.apache.cxf.ws.addressing.EndpointReferenceUtils;
import org.apache.cxf.ws.eventing.DeliveryType;
import org.apache.cxf.ws.eventing.ExpirationType;
import org.apache.cxf.ws.eventing.FilterType;
import org.apache.cxf.ws.eventing.GetStatus;
import org.apache.cxf.ws.eventing.ObjectFactory;
import org.apache.cxf.ws.eventing.Renew;
import org.apache.cxf.ws.eventing.Subscribe;
import org.apache.cxf.ws.eventing.Unsubscribe;
import org.apache.cxf.ws.eventing.backend.manager.SubscriptionManagerImpl;
import org.apache.cxf.ws.eventing.backend.notification.EventSinkInterfaceNotificatorService;
import org.apache.cxf.ws.eventing.eventsource.AbstractEventSource;
import org.apache.cxf.ws.eventing.eventsource.EventSourceEndpoint;
import org.apache.cxf.ws.eventing.manager.AbstractSubscriptionManager;
import org.apache.cxf.ws.eventing.manager.SubscriptionManagerEndpoint;
import org.apache.cxf.ws.eventing.shared.handlers.ReferenceParametersAddingHandler;
import peer.Loopback;
import peer.Order;

/** CXF's WS-Eventing 2011/03, as a source and as a subscriber. */
public final class Eventing {
  private static SubscriptionManagerImpl backend;

  public static void main(String[] args) throws Exception {
    ProxySelector.setDefault(new Loopback());
    if (args[0].equals("source")) {
      source("http://127.0.0.1:" + args[1], Integer.parseInt(args[2]));
    } else {
      subscribe(args[1], args[2], args[3]);
    }
    System.exit(0);
  }

  /** Sends the orders 1 to count, and forgets the subscription halfway. */
  private static void source(String base, int count) throws InterruptedException {
    backend = new SubscriptionManagerImpl(base + "/manager");
    serve(new Source(), base + "/events");
    serve(new Manager(), base + "/manager");
    Notifier notifier = new Notifier();
    notifier.start();
    System.err.println("listening on " + base);
    for (int n = 1; n <= count; n++) {
      while (backend.getTickets().isEmpty()) {
        Thread.sleep(50);
      }
      Order order = new Order();
      order.n = n;
      notifier.dispatchEvent(order);
      Thread.sleep(200);
      if (n == count / 2) {
        backend.unsubscribeTicket(backend.getTickets().get(0).getUuid());
      }
    }
    Thread.currentThread().join();
  }

  /** Subscribes, renews and asks; then unsubscribes when its standard input closes. */
  private static void subscribe(String url, String notifyTo, String xpath) throws IOException {
    JAXBElement<EndpointReferenceType> sink =
        new ObjectFactory().createNotifyTo(EndpointReferenceUtils.getEndpointReference(notifyTo));
    Subscribe request = new Subscribe();
    request.setDelivery(new DeliveryType());
    request.getDelivery().getContent().add(sink);
    request.setFilter(new FilterType());
    request.getFilter().getContent().add(xpath);
    EndpointReferenceType reference =
        client(EventSourceEndpoint.class, url, null).subscribeOp(request).getSubscriptionManager();

    SubscriptionManagerEndpoint manager =
        client(SubscriptionManagerEndpoint.class, reference.getAddress().getValue(), reference);
    Renew renew = new Renew();
    renew.setExpires(new ExpirationType());
    renew.getExpires().setValue("PT10M");
    String granted = manager.renewOp(renew).getGrantedExpires().getValue();
    String left = manager.getStatusOp(new GetStatus()).getGrantedExpires().getValue();
    if (!granted.equals("PT600S") || !left.matches("PT(600|5\\d\\d).*")) {
      throw new IllegalStateException("wrong lifetimes: " + granted + ", " + left);
    }
    System.out.println("subscribed");
    System.in.readAllBytes();
    manager.unsubscribeOp(new Unsubscribe());
  }

  private static void serve(Object service, String url) {
    JaxWsServerFactoryBean factory = new JaxWsServerFactoryBean();
    factory.setServiceBean(service);
    factory.setAddress(url);
    factory.create();
  }

  private static <T> T client(Class<T> port, String url, EndpointReferenceType reference) {
    JaxWsProxyFactoryBean factory = new JaxWsProxyFactoryBean();
    factory.setAddress(url);
    if (reference != null) {
      factory.getHandlers().add(new ReferenceParametersAddingHandler(reference.getReferenceParameters()));
    }
    return factory.create(port);
  }

  @WebService(endpointInterface = "org.apache.cxf.ws.eventing.eventsource.EventSourceEndpoint")
  public static final class Source extends AbstractEventSource {
    @Override
    protected SubscriptionManagerImpl getSubscriptionManagerBackend() {
      return backend;
    }
  }

  @WebService(endpointInterface = "org.apache.cxf.ws.eventing.manager.SubscriptionManagerEndpoint")
  public static final class Manager extends AbstractSubscriptionManager {
    @Override
    protected SubscriptionManagerImpl getSubscriptionManagerBackend() {
      return backend;
    }
  }

  /** CXF picks a sink's method by the event's class, so this has only the one-way operation. */
  @WebService(targetNamespace = "urn:example:orders")
  public interface Sink {
    @Oneway
    void submit(@WebParam(name = "order") Order order);
  }

  private static final class Notifier extends EventSinkInterfaceNotificatorService {
    @Override
    protected SubscriptionManagerImpl obtainManager() {
      return backend;
    }

    @Override
    protected Class<?> getEventSinkInterface() {
      return Sink.class;
    }
  }
}
