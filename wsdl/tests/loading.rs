//! Which documents the loader asks for, and which it refuses.

mod common;

use common::{ROOT, definitions, load, load_all, service};
use soapbridge_wsdl::{Error, Loader, Location};

fn importing(locations: &[&str]) -> String {
    let imports = locations.iter().map(|location| format!(r#"<import location="{location}"/>"#));
    definitions(&imports.collect::<String>())
}

fn asked_for(root: &str, reference: &str) -> Option<String> {
    let (wsdl, asked) = load_all(&[(root, &importing(&[reference]))]).unwrap();
    assert_eq!(wsdl.not_loaded().len(), 1);
    asked.get(1).cloned()
}

#[test]
fn references_resolve_against_the_url() {
    for (reference, path) in [
        ("a.xsd", "/svc/a.xsd"),
        ("./x/../a b.xsd#part", "/svc/a%20b.xsd"),
        ("../../../a.xsd", "/a.xsd"),
        ("/a.xsd?v=1&amp;w=../2", "/a.xsd?v=1&w=../2"),
        ("?xsd=1", "/svc/orders?xsd=1"),
        ("//target.example/a.xsd", "/a.xsd"),
        ("HTTP://Target.Example:80/a.xsd", "/a.xsd"),
        ("https://internal-name:8443/SVC/Orders?wsdl=wsdl0", "/svc/orders?wsdl=wsdl0"),
    ] {
        let expected = format!("http://target.example{path}");
        assert_eq!(asked_for(ROOT, reference), Some(expected), "{reference}");
    }
}

#[test]
fn a_url_pulls_in_nothing_from_another_origin_and_no_file() {
    for reference in [
        "http://other.example/a.xsd",
        "https://target.example/a.xsd",
        "http://target.example:81/a.xsd",
        "http://target.example@other.example/a.xsd",
        "//other.example/a.xsd",
        r"\\other.example\a.xsd",
        "file:///srv/a.xsd",
        "urn:example:a",
    ] {
        assert_eq!(asked_for(ROOT, reference), None, "{reference}");
    }
}

#[test]
fn a_file_pulls_in_only_relative_files() {
    let root = "contracts/v1/orders.wsdl";
    assert_eq!(asked_for(root, "../a%20b.xsd").as_deref(), Some("contracts/a b.xsd"));
    assert_eq!(asked_for(root, "../../../a.xsd").as_deref(), Some("../a.xsd"));
    for reference in [ROOT, "/srv/a.xsd", "%2Fsrv/a.xsd", "file:///srv/a.xsd", r"C:\a.xsd"] {
        assert_eq!(asked_for(root, reference), None, "{reference}");
    }
}

#[test]
fn each_document_of_a_cycle_is_fetched_once() {
    let (wsdl, asked) = load_all(&[
        ("./a.wsdl", &importing(&["sub/b.wsdl", "./sub/b.wsdl"])),
        ("sub/b.wsdl", &importing(&["../a.wsdl", "b.wsdl"])),
    ])
    .unwrap();
    assert_eq!(asked, ["./a.wsdl", "sub/b.wsdl"]);
    assert!(wsdl.not_loaded().is_empty());
}

#[test]
fn endless_imports_meet_the_bounds() {
    let run = |padding: usize| {
        let mut loader = Loader::new(ROOT);
        let next = |n| importing(&[&format!("?wsdl={n}")]) + &" ".repeat(padding);
        (0..1000).find_map(|n| loader.supply(next(n), None).err())
    };
    assert_eq!(run(0), Some(Error::TooManyDocuments(500)));
    assert_eq!(run(12 << 20), Some(Error::TooLarge(32 << 20)));
}

#[test]
fn other_documents_are_named_for_what_they_are() {
    let long_name = definitions(&format!("<portType name='{}'/>", "n".repeat(2000)));
    for (text, expected) in [
        ("<!DOCTYPE html><html><br></html>", "an HTML page"),
        ("<description xmlns='http://www.w3.org/ns/wsdl'/>", "WSDL 2.0"),
        ("<schema xmlns='http://www.w3.org/2001/XMLSchema'/>", "an XML schema"),
        ("<Envelope/>", "a SOAP message"),
        ("<definitions xmlns='urn:bpmn'/>", "{urn:bpmn}definitions"),
        ("<!DOCTYPE definitions><definitions/>", "without the DOCTYPE"),
        ("<definitions>", "line 1"),
        ("{}", "not XML"),
        ("", "empty"),
        (&"<a>".repeat(10_000), "nest more than"),
        (&long_name, "longer than"),
    ] {
        let error = load_all(&[(ROOT, text)]).unwrap_err().to_string();
        assert!(error.contains(ROOT) && error.contains(expected), "{error}");
    }
}

#[test]
fn loading_goes_on_after_an_unreadable_import() {
    let mut loader = Loader::new(ROOT);
    loader.supply(service(&[("top", "<import location='a.wsdl'/>")]), None).unwrap();
    assert!(loader.supply("<html>", None).is_err());
    assert_eq!(loader.supply("", None), Err(Error::NothingWanted));
    let wsdl = loader.finish().unwrap();
    assert_eq!(wsdl.not_loaded(), ["a.wsdl"]);
    assert_eq!(wsdl.requirements("").unwrap().operations.len(), 1);
}

#[test]
fn a_password_is_kept_for_fetching_but_not_shown() {
    let mut loader = Loader::new("https://ann:secret@target.example?wsdl");
    let wanted = Location::Url("https://ann:secret@target.example/?wsdl".into());
    assert_eq!(loader.next_wanted(), Some(wanted));
    loader.skip();
    assert_eq!(loader.finish().unwrap_err(), Error::NoRoot("https://target.example/?wsdl".into()));
}

#[test]
fn a_missing_definition_names_the_import_that_may_hold_it() {
    let text = service(&[("top", "<import location='http://other.example/b.wsdl'/>")]);
    let error = load(&text.replace("tns:Bound", "tns:Gone")).requirements("").unwrap_err();
    let error = error.to_string();
    assert!(error.contains("tns:Gone") && error.contains("other.example/b.wsdl"), "{error}");
}
