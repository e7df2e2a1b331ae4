//! Builds and loads small WSDLs.

use soapbridge_wsdl::{Error, Loader, Wsdl};

pub(crate) const ROOT: &str = "http://target.example/svc/orders?wsdl";

pub(crate) const PREFIXES: &str = r#"
    xmlns="http://schemas.xmlsoap.org/wsdl/"
    xmlns:wsdl="http://schemas.xmlsoap.org/wsdl/"
    xmlns:soap="http://schemas.xmlsoap.org/wsdl/soap/"
    xmlns:soap12="http://schemas.xmlsoap.org/wsdl/soap12/"
    xmlns:xs="http://www.w3.org/2001/XMLSchema"
    xmlns:tns="http://example.org/shop"
    xmlns:wsp="http://www.w3.org/ns/ws-policy"
    xmlns:wsp12="http://schemas.xmlsoap.org/ws/2004/09/policy"
    xmlns:wsu="http://docs.oasis-open.org/wss/2004/01/oasis-200401-wss-wssecurity-utility-1.0.xsd"
    xmlns:rm10="http://schemas.xmlsoap.org/ws/2005/02/rm/policy"
    xmlns:rm11="http://docs.oasis-open.org/ws-rx/wsrmp/200702"
    xmlns:mc="http://docs.oasis-open.org/ws-rx/wsmc/200702"
    xmlns:wsa="http://www.w3.org/2005/08/addressing"
    xmlns:wsam="http://www.w3.org/2007/05/addressing/metadata"
    xmlns:wsaw="http://www.w3.org/2006/05/addressing/wsdl"
    xmlns:wsap="http://schemas.xmlsoap.org/ws/2004/08/addressing/policy"
    xmlns:sp="http://docs.oasis-open.org/ws-sx/ws-securitypolicy/200702"
    xmlns:mtom="http://schemas.xmlsoap.org/ws/2004/09/policy/optimizedmimeserialization""#;

pub(crate) fn definitions(content: &str) -> String {
    let namespace = "http://example.org/shop";
    format!(r#"<definitions targetNamespace="{namespace}" {PREFIXES}>{content}</definitions>"#)
}

/// A service with one operation, and with each text put at the place that is named beside it.
pub(crate) fn service(insertions: &[(&str, &str)]) -> String {
    let mut text = definitions(
        r#"[top]
        <message name="Put">[message]<part name="body" element="tns:Put"/></message>
        <portType name="Shop" [portType attribute]>
          <operation name="Put">[declared]<input message="tns:Put"/></operation>[portType]
        </portType>
        <binding name="Bound" type="tns:Shop">[binding]
          <soap:binding transport="http://schemas.xmlsoap.org/soap/http"/>
          <operation name="Put">[operation]<input>[input]<soap:body/></input></operation>[bound]
        </binding>
        <service name="Shop">[service]
          <port name="Main" binding="tns:Bound">[port]
            <soap:address location="http://target.example/svc/orders"/>
          </port>
        </service>"#,
    );
    for (place, insertion) in insertions {
        let mark = format!("[{place}]");
        assert!(text.contains(&mark), "no place is called {place}");
        text = text.replace(&mark, insertion);
    }
    text.split('[').map(|part| part.split_once(']').map_or(part, |(_, rest)| rest)).collect()
}

/// Loads the first document, skipping imports that are not listed. Also gives what was asked for.
pub(crate) fn load_all(documents: &[(&str, &str)]) -> Result<(Wsdl, Vec<String>), Error> {
    let (mut loader, mut asked) = (Loader::new(documents[0].0), Vec::new());
    while let Some(location) = loader.next_wanted() {
        let location = location.to_string();
        match documents.iter().find(|(name, _)| *name == location) {
            Some((_, text)) => loader.supply(text.to_string(), None)?,
            None => loader.skip(),
        }
        asked.push(location);
    }
    Ok((loader.finish()?, asked))
}

pub(crate) fn load(text: &str) -> Wsdl {
    load_all(&[(ROOT, text)]).unwrap().0
}
