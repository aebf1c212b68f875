"""The proxy that the user's settings in Windows give. A browser there follows them, and no variable is set."""

import contextlib
import re
import sys

from gramfed_core.address import Address
from gramfed_core.frozen import frozen

_DIRECT, _FROM_SCRIPT = 1, 2  # WINHTTP_ACCESS_TYPE_NO_PROXY and WINHTTP_AUTOPROXY_CONFIG_URL


@frozen
class SystemProxy:
    """The proxy for TLS and the hosts that are exempt from it, as Windows writes them."""

    servers: str = ""  # "proxy:8080", several such, or "http=one:80;https=other:80"
    exempt: str = ""

    @property
    def for_tls(self) -> str | None:
        entries = [entry.rpartition("=") for entry in re.findall(r"[^\s;]+", self.servers)]
        found = [server for wanted in ("https", "") for scheme, _, server in entries if scheme.lower() == wanted]
        return found[0].rpartition("://")[2] if found else None


def system_proxy(address: Address) -> SystemProxy:
    """Return Windows' proxy settings. A set-up script's answer comes first, but none is searched for."""
    if sys.platform == "win32":
        import pywintypes
        import win32inet

        with contextlib.suppress(pywintypes.error):
            _, script, servers, exempt = win32inet.WinHttpGetIEProxyConfigForCurrentUser()
            if script:
                with contextlib.suppress(pywintypes.error):
                    session = win32inet.WinHttpOpen("gramfed", _DIRECT, None, None, 0)
                    options = (_FROM_SCRIPT, 0, script, None, 0, True)
                    _, servers, exempt = win32inet.WinHttpGetProxyForUrl(session, f"https://{address}/", options)
            return SystemProxy(servers or "", exempt or "")
    return SystemProxy()
