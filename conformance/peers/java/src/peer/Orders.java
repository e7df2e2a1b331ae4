package peer;

import jakarta.jws.Oneway;
import jakarta.jws.WebMethod;
import jakarta.jws.WebParam;
import jakarta.jws.WebResult;
import jakarta.jws.WebService;
import jakarta.jws.soap.SOAPBinding;
import jakarta.xml.ws.Action;

/** The port type of orders.wsdl. */
@WebService(name = "Orders", targetNamespace = Orders.NAMESPACE)
@SOAPBinding(parameterStyle = SOAPBinding.ParameterStyle.BARE)
public interface Orders {
  String NAMESPACE = "urn:example:orders";

  @Oneway
  @WebMethod(operationName = "Submit", action = NAMESPACE + "/Submit")
  @Action(input = NAMESPACE + "/Submit")
  void submit(
      @WebParam(name = "Submit", targetNamespace = NAMESPACE, partName = "body") Order order);

  @WebMethod(operationName = "Echo", action = NAMESPACE + "/Echo")
  @Action(input = NAMESPACE + "/Echo", output = NAMESPACE + "/EchoResponse")
  @WebResult(name = "EchoResponse", targetNamespace = NAMESPACE, partName = "body")
  Order echo(@WebParam(name = "Echo", targetNamespace = NAMESPACE, partName = "body") Order order);
}
