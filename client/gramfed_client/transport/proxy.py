"""Which proxy, if any, a site dials through. gRPC alone would read only lower-case variables."""

import fnmatch
import ipaddress
import re
import urllib.parse
from collections.abc import Mapping

from gramfed_client.transport.system_proxy import system_proxy
from gramfed_core.address import Address
from gramfed_core.errors import NetworkError, Remedy

_VARIABLES = ("grpc_proxy", "https_proxy", "http_proxy", "all_proxy")
# A bare IPv6 address has several colons and so no port.
_RULE = re.compile(r"(?:[a-z]+://)?(?:\[(?P<six>.+)\](?P<prefix>/\d+)?|(?P<host>[^:]+?))(?::(?P<port>\d{1,5}))?/?")


def _is_exempt(address: Address, rule: str) -> bool:
    """Return whether an entry of no_proxy matches: a domain, a pattern, an address or a range, with any port."""
    match = _RULE.fullmatch(rule)
    if match is not None:
        if match["port"] and int(match["port"]) != address.port:
            return False
        rule = match["host"] or match["six"] + (match["prefix"] or "")
    host, rule = address.host.lower().rstrip("."), rule.rstrip(".")
    if rule == "<local>":
        return address.ip is None and "." not in host
    try:
        network = ipaddress.ip_network(rule, strict=False)
    except ValueError:
        domain = rule.removeprefix("*.").lstrip(".").replace("[", "[[]")
        return bool(domain) and any(fnmatch.fnmatchcase(host, pattern) for pattern in (domain, f"*.{domain}"))
    return address.ip is not None and address.ip in network


def choose_proxy(address: Address, flag: str | None, environment: Mapping[str, str]) -> str | None:
    """Return the proxy's URL, or None to dial directly. A name is never looked up to compare it with a range."""

    def variable(name: str) -> str:
        return environment.get(name) or environment.get(name.upper(), "")

    proxy = flag or next(filter(None, map(variable, _VARIABLES)), None)
    rules = f"{variable('no_grpc_proxy')},{variable('no_proxy')}"
    if proxy is None:
        system = system_proxy(address)
        proxy, rules = system.for_tls, f"{rules},{system.exempt}"
    exempt = re.findall(r"[^\s,;|\"']+", rules.lower())
    if proxy is None or proxy == "none" or (not flag and any(_is_exempt(address, rule) for rule in exempt)):
        return None
    try:
        url = urllib.parse.urlsplit(proxy if "://" in proxy else f"http://{proxy}")
        if url.scheme == "http" and url.hostname:
            return f"http://{url.netloc}" + ("" if url.port else ":80")
    except ValueError:
        pass
    other = Remedy('To give one, or the word "none"', "proxy", "URL", is_complete=False)
    raise NetworkError("The proxy must be an HTTP proxy, written http://HOST:PORT.", other)
