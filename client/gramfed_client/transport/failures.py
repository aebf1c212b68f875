"""A failed call in words: its cause, the remedy, and whether to try again."""

import datetime
import re

import grpc

from gramfed_client.transport.base import InterruptedLinkError
from gramfed_core.address import Address
from gramfed_core.errors import GramfedError, NetworkError, OutOfTurnError, ProtocolError, Remedy
from gramfed_core.names import printable
from gramfed_core.protocol.versions import mismatch

Code = grpc.StatusCode


class WrongCertificateError(NetworkError):
    """What answered has no certificate that this route trusts."""


def _proxy_failure(status: int, address: Address) -> GramfedError:
    if status in (401, 407):
        return NetworkError(
            f"The proxy wants a user name and password, or did not accept those given ({status}). Put them in "
            "the variable https_proxy, as http://USER:PASSWORD@HOST:PORT. If it takes only a Windows sign-in (NTLM or "
            f"Kerberos), ask IT to let CONNECT to {address} through without one.",
            Remedy("To take part by files", "offline", "DIR", is_complete=False),
        )
    if status >= 500:
        return InterruptedLinkError(
            f"the proxy could not reach {address} (it answered {status}; the coordinator may not be running)"
        )
    return InterruptedLinkError(f"the proxy would not connect to {address} (ask IT to allow CONNECT to it)")


def certificate_fault(pem: str, *, is_rejected: bool = False) -> GramfedError | None:
    """Return a fault of the invitation's certificate or of this machine's date, for which no call can succeed.

    Its expiry is a fault only if the coordinator's certificate `is_rejected`, since that may have been renewed.
    """
    from gramfed_core.certificate import whole_certificate

    certificate, now = whole_certificate(pem), datetime.datetime.now(datetime.UTC)
    if certificate is None:
        return NetworkError(
            "The invitation's certificate is damaged, so the coordinator cannot be recognised. Ask for the "
            "invitation again, as an attachment."
        )
    if now < certificate.not_valid_before_utc or (is_rejected and now > certificate.not_valid_after_utc):
        return NetworkError(
            f"TLS: this machine's date is {now:%Y-%m-%d}, and the invitation's certificate holds from "
            f"{certificate.not_valid_before_utc:%Y-%m-%d} to {certificate.not_valid_after_utc:%Y-%m-%d}. "
            "Correct the date, here or at the coordinator. If it is right, restart the coordinator, which renews it."
        )
    return None


def explain(code: Code, details: str, address: Address, proxied: bool) -> GramfedError:
    """Return the error that a failed call means. Only an `InterruptedLinkError` is worth another try."""
    text, said = details.lower(), printable(details[:500])
    if code is Code.UNAUTHENTICATED:
        return NetworkError(f"Not invited. {said} If need be, ask the coordinator to run `gramfed reinvite`.")
    if code is Code.FAILED_PRECONDITION:
        return OutOfTurnError(said)
    if code is Code.INVALID_ARGUMENT and "this gramfed reads format 1." in details:  # release 0.1.0 names no release
        return mismatch("the coordinator", 1, "", "the site")
    if code is Code.INVALID_ARGUMENT:
        return ProtocolError(f"The coordinator refused this site's message. {said}")
    if code is Code.OUT_OF_RANGE:
        return ProtocolError("The coordinator's log has lost entries, as after a restore. Run the same command again.")
    if answer := re.search(r"http proxy returned\D*(\d{3})", text):
        return _proxy_failure(int(answer[1]), address)
    untrusted = ("certificate_verify_failed", "certificate signature failure", "peer name", "hostname verification")
    if any(sign in text for sign in untrusted):
        return WrongCertificateError(
            f"TLS: {address} showed a certificate that is not the invitation's, so nothing was sent to it. Either "
            "another study runs there now, or a proxy is inspecting TLS: ask IT for the certificate of the proxy's "
            "authority.",
            Remedy("To trust that authority", "ca", "FILE", is_complete=False),
        )
    foreign = ("wrong_version_number", "alpn", "no_application_protocol", "http2 header", "http/1", "unknown_protocol")
    if code is Code.UNIMPLEMENTED or any(sign in text for sign in foreign):
        return NetworkError(
            f"Something answers at {address}, but it is not a gramfed coordinator: it does not speak gRPC over "
            "TLS. Check the address and port with the coordinator. A proxy that inspects TLS must carry HTTP/2."
        )
    target = "the proxy" if proxied else str(address)
    causes = {
        ("resolving", "dns", "lookup"): f"DNS cannot find {target}",
        ("refused",): f"{target} refused the connection (the coordinator is not running, or has finished)",
        ("unreachable", "no route"): f"there is no route to {target}",
        ("ping timeout", "keepalive", "stalled"): f"the connection to {address} went silent",
        ("timed out", "timeout", "deadline"): f"{target} does not answer (a firewall may be dropping the traffic)",
        ("its disk",): "the coordinator cannot write to its disk",
    }
    cause = next((cause for signs, cause in causes.items() if any(sign in text for sign in signs)), None)
    return InterruptedLinkError(cause or f"the connection to {address} was cut")
