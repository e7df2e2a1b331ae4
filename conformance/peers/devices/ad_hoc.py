"""WS-Discovery by multicast: 2005/04 with WSDiscovery, and 1.1 with sdc11073."""

import socket
import sys
import time

import wsdiscovery
from lxml import etree
from sdc11073.wsdiscovery import WSDiscovery
from sdc11073.xml_types.wsd_types import ScopesType
from wsdiscovery.discovery import ThreadedWSDiscovery
from wsdiscovery.publishing import ThreadedWSPublishing

NAMESPACE = "urn:example"


def require_test_network() -> None:
    if {name for _, name in socket.if_nameindex()} - {"lo", "net1"}:
        sys.exit("multicast is allowed only inside a test's network namespace")


def announce(version: str, own_ip: str, name: str, scope: str) -> None:
    """Serves a target of the type `name`, whose address ends in the version."""
    require_test_network()
    address = f"http://{own_ip}/{version}"
    if version == "1.1":
        new = WSDiscovery(own_ip)
        new.start()
        new.publish_service(
            "urn:example:new", [etree.QName(NAMESPACE, name)], ScopesType(scope), [address]
        )
    else:
        old = ThreadedWSPublishing()
        old.start()
        old.publishService(
            [wsdiscovery.QName(NAMESPACE, name)], [wsdiscovery.Scope(scope)], [address]
        )
    print(f"listening on {own_ip}", file=sys.stderr, flush=True)
    time.sleep(3600)


def search(version: str, own_ip: str, name: str, scope: str) -> None:
    """Prints the addresses of the targets of the type `name` in `scope`."""
    require_test_network()
    if version == "1.1":
        new = WSDiscovery(own_ip)
        new.start()
        found = new.search_services([etree.QName(NAMESPACE, name)], ScopesType(scope), timeout=3)
        addresses = [address for service in found for address in service.x_addrs]
        new.stop()
    else:
        old = ThreadedWSDiscovery()
        old.start()
        found = old.searchServices(
            [wsdiscovery.QName(NAMESPACE, name)], [wsdiscovery.Scope(scope)], timeout=3
        )
        addresses = [address for service in found for address in service.getXAddrs()]
        old.stop()
    print(*addresses, sep="\n")
