/** What the CXF and Metro peers share: the command line, the service and the sending loop. */
@XmlSchema(namespace = Orders.NAMESPACE, elementFormDefault = XmlNsForm.QUALIFIED)
package peer;

import jakarta.xml.bind.annotation.XmlNsForm;
import jakarta.xml.bind.annotation.XmlSchema;
