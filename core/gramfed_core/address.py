"""HOST:PORT, as flags and invitations give it."""

import ipaddress
import re

from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import quoted

_FORM = re.compile(r"(?:\[([0-9A-Fa-f:.]{2,45})\]|([A-Za-z0-9_][A-Za-z0-9_.-]{0,252})):([0-9]{1,5})")


@frozen
class Address:
    """A host, by name or number, and a TCP port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> "Address":
        match = _FORM.fullmatch(text.strip())
        if match is None or int(match[3]) > 65_535:
            raise PlanError(
                f"{quoted(text)} is not an address. Write HOST:PORT, such as stats.example.org:7443 or [::1]:7443."
            )
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def ip(self) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
        try:
            ip = ipaddress.ip_address(self.host)
        except ValueError:
            return None
        return getattr(ip, "ipv4_mapped", None) or ip

    @property
    def is_loopback(self) -> bool:
        ip = self.ip
        return ip.is_loopback if ip else self.host.lower().rstrip(".").split(".")[-1] == "localhost"

    @property
    def is_wildcard(self) -> bool:
        ip = self.ip
        return ip is not None and ip.is_unspecified
