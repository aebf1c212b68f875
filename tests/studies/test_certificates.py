"""An institution's certificate, renewal, and a proxy that ends TLS. All of it is on loopback."""

import contextlib
import datetime
import socket
import sqlite3
import ssl
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import grpc
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, rsa

import gramfed
from gramfed_core import certificate
from gramfed_core.errors import NetworkError, WaitingError
from gramfed_core.invitation import read_invitation
from gramfed_proto import gramfed_pb2 as pb
from gramfed_proto import gramfed_pb2_grpc
from support.data import numbers, pooled

ABC = 'sites = ["a", "b", "c"]\n'
TABLES = {site: numbers(i, 60, 3).add_prefix("column-") for i, site in enumerate("abc")}
PEM = serialization.Encoding.PEM
INSTITUTION = ("--certificate", "institution.pem", "--key", "institution.key")


def issue(name, key=None, days=30):
    """Write NAME.pem and NAME.key for localhost, and NAME.ca, the new authority that signed it."""
    root, key = ec.generate_private_key(ec.SECP256R1()), key or ec.generate_private_key(ec.SECP256R1())
    now, issuer = datetime.datetime.now(datetime.UTC), x509.Name.from_rfc4514_string(f"CN={name}")
    for suffix, subject, holder, extension in (
        ("ca", issuer, root, x509.BasicConstraints(True, None)),
        (
            "pem",
            x509.Name.from_rfc4514_string("CN=localhost"),
            key,
            x509.SubjectAlternativeName([x509.DNSName("localhost")]),
        ),
    ):
        start, end = now - datetime.timedelta(9), now + datetime.timedelta(days)
        builder = x509.CertificateBuilder(issuer, subject, holder.public_key(), x509.random_serial_number(), start, end)
        signed = builder.add_extension(extension, False).sign(root, hashes.SHA256())
        Path(f"{name}.{suffix}").write_bytes(signed.public_bytes(PEM))
    private = key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    Path(f"{name}.key").write_bytes(private)


def port_of(lab):
    return read_invitation(lab.invitation("a")).address.port


def take_part(lab, site, **options):
    return gramfed.contribute(TABLES[site], lab.invitation(site), home=f"{site}.home", **options)


def finish(lab, **options):
    with ThreadPoolExecutor() as threads:
        results = list(threads.map(lambda site: take_part(lab, site, **options), "abc"))
    assert all(result.moments == gramfed.Moments.of(pooled(TABLES)) for result in results)


class Inspector(grpc.GenericRpcHandler):
    """A proxy that ends TLS, keeps every header and message in the clear, and passes each call to the coordinator."""

    def __init__(self, port):
        issue("proxy")
        self.port, self.headers, self.calls, self.received = port, [], [], []
        self.change_up = self.change_down = lambda message: message
        self.status = None
        trusted = grpc.ssl_channel_credentials(Path("institution.ca").read_bytes())
        self.upstream = grpc.secure_channel(f"localhost:{port}", trusted)
        self.server = grpc.server(ThreadPoolExecutor(16), [self])
        shown = grpc.ssl_server_credentials([(Path("proxy.key").read_bytes(), Path("proxy.pem").read_bytes())])
        self.route = {"address": f"localhost:{self.server.add_secure_port('127.0.0.1:0', shown)}", "ca": "proxy.ca"}
        self.server.start()

    def service(self, details):
        def forward(requests, context):
            if self.status:
                context.abort(self.status, "forged words")
            self.headers += details.invocation_metadata
            self.calls.append((details.method, sent := []))
            changed = (self.change_up(sent.append(message) or message) for message in requests)
            with contextlib.suppress(grpc.RpcError):
                for message in self.upstream.stream_stream(details.method)(changed):
                    self.received.append(message)
                    yield self.change_down(message)

        return grpc.stream_stream_rpc_method_handler(forward)


@pytest.fixture
def proxy(lab):
    issue("institution", rsa.generate_private_key(65_537, 2_048))
    lab.coordinator(ABC, *INSTITUTION)
    inspector = Inspector(port_of(lab))
    with inspector.upstream:
        yield inspector
    inspector.server.stop(0)


def test_a_study_finishes_through_a_proxy_that_ends_tls_and_can_read_nothing(lab, proxy):
    with pytest.raises(NetworkError, match="pass --ca FILE"):
        take_part(lab, "a", address=proxy.route["address"])
    finish(lab, **proxy.route)
    assert {method for method, _ in proxy.calls} == {"/grpc.health.v1.Health/Check", "/gramfed.v1.Tunnel/Carry"}
    seen = b"".join([*(message for _, sent in proxy.calls for message in sent), *proxy.received])
    seen += repr(proxy.headers).encode()
    invitation = read_invitation(lab.invitation("a"))
    assert len(seen) > 10_000
    assert not any(secret.encode() in seen for secret in ("column-", "gramfed-pass", invitation.charter.study_id))
    lab.processes[0].ends()


@pytest.mark.slow
def test_the_proxy_can_neither_alter_a_message_nor_act_as_the_site(lab, proxy, cli):
    def joined():
        return cli("status", "--json").json["joined"]

    def flip_after_handshake():
        carried = 0

        def flip(message):
            nonlocal carried
            carried += len(message)
            return message[:-1] + bytes([message[-1] ^ 1]) if carried > 1_600 and message else message

        return flip

    unchanged = proxy.change_up
    for direction in ("change_up", "change_down"):
        setattr(proxy, direction, flip_after_handshake())
        with pytest.raises(WaitingError, match="No connection"):
            take_part(lab, "a", wait=False, **proxy.route)
        setattr(proxy, direction, unchanged)
        assert not joined()

    proxy.status = grpc.StatusCode.INVALID_ARGUMENT  # from the coordinator, this would stop the site
    with pytest.raises(WaitingError, match="No connection") as error:
        take_part(lab, "a", wait=False, **proxy.route)
    assert "forged" not in str(error.value)
    proxy.status = None

    route = ("--address", proxy.route["address"], "--ca", "proxy.ca", "--no-wait")
    cli(*lab.client_arguments("a", "--decline", *route))
    method, recorded = proxy.calls[-1]
    assert cli("status", "--json").json["declined"] == ["a"]
    with contextlib.closing(sqlite3.connect("study/secrets.sqlite")) as db, db:
        db.execute("DELETE FROM declines")  # so that a decline which is played again would show

    def slowly():
        for message in recorded:
            yield message
            time.sleep(0.05)

    with contextlib.suppress(grpc.RpcError):
        list(proxy.upstream.stream_stream(method)(slowly(), timeout=20))
    assert not cli("status", "--json").json["declined"]
    with pytest.raises(grpc.RpcError) as refusal:
        gramfed_pb2_grpc.CoordinatorStub(proxy.upstream).Leave(pb.Empty(), metadata=proxy.headers, timeout=20)
    assert refusal.value.code() is grpc.StatusCode.UNAUTHENTICATED
    finish(lab, **proxy.route)


@pytest.mark.slow
def test_an_authority_named_by_ca_cannot_vouch_for_the_coordinator(lab, proxy, monkeypatch):
    """Inside the tunnel, the site is shown a certificate of the name that it asks for, which that authority signed."""
    monkeypatch.setattr("gramfed_client.transport.dialling.SERVER_NAME", "localhost")
    with pytest.raises(NetworkError, match="not the invitation's"):
        take_part(lab, "a", wait=False, address=f"localhost:{proxy.port}", ca="institution.ca")


@pytest.mark.slow
def test_both_certificates_are_renewed_under_the_same_invitations(lab):
    def served_under(ca):
        with socket.create_connection(("127.0.0.1", port_of(lab))) as plain:
            context = ssl.create_default_context(cafile=ca)
            context.verify_flags &= ~ssl.VERIFY_X509_STRICT
            context.wrap_socket(plain, server_hostname="localhost").close()

    issue("institution")
    long_ago = "import datetime as d, gramfed_core.certificate as c; now = c._now(); "
    long_ago += "c._now = lambda: now - d.timedelta(4000)"
    lab.coordinator(ABC, prelude=long_ago).stop()
    first = read_invitation(lab.invitation("a")).certificate
    assert certificate.whole_certificate(first).not_valid_after_utc < datetime.datetime.now(datetime.UTC)
    running = lab.start("coordinator", *INSTITUTION).says("listening")
    served_under("institution.ca")
    with pytest.raises(WaitingError, match="Waiting for b, c"):
        take_part(lab, "a", wait=False)
    running.stop()
    issue("institution")
    lab.start("coordinator", *INSTITUTION).says("listening")
    served_under("institution.ca")
    with pytest.raises(WaitingError, match="Waiting for c"):
        take_part(lab, "b", wait=False, address=f"localhost:{port_of(lab)}", ca="institution.ca")
    finish(lab)


def test_a_renewal_that_another_key_signed_is_refused(lab):
    other = "import gramfed_core.certificate as c; key = c._new_key(); "
    other += (
        "c.current_certificate = lambda *_: (c._issue(c._SERVER, key.public_key(), c._ROOT, key), c._key_text(key))"
    )
    lab.coordinator(ABC, prelude=other)
    with pytest.raises(NetworkError, match="not the invitation's"):
        take_part(lab, "a", wait=False)


@pytest.mark.parametrize(
    ("files", "words"),
    [
        ("good.key good.key", "holds no PEM certificate"),
        ("good.pem good.pem", "holds no PEM private key"),
        ("good.pem old.key", "not the key of the first certificate"),
        ("old.pem old.key", "not today"),
        ("odd.pem odd.key", "Use RSA"),
    ],
)
def test_an_unfit_certificate_is_refused_before_a_study_is_made(cli, files, words):
    issue("good"), issue("old", days=-1), issue("odd", ec.generate_private_key(ec.SECP521R1()))
    chain, key = files.split()
    assert words in cli("coordinator", "--sites", "a,b,c", "--certificate", chain, "--key", key, status=1).err
    assert not Path("study").exists()


@pytest.mark.slow
def test_an_analyst_enrols_through_the_proxy(lab, cli):
    issue("institution")
    lab.coordinator(ABC, "--consortium", *INSTITUTION)
    proxy = Inspector(port_of(lab))
    ask = ("ask", "--invite", lab.invitation("analyst"), "--home", "analyst.home", "--address", proxy.route["address"])
    with proxy.upstream:
        assert "holds no certificate" in cli(*ask, "--ca", "proxy.key", status=1).err
        cli(*ask, "--ca", "proxy.ca")
        with gramfed.connect(lab.invitation("analyst"), "analyst.home", **proxy.route) as net:
            assert net.questions() == []
    proxy.server.stop(0)
    assert [each["name"] for each in cli("status", "--json").json["members"] if each["enrolled"]] == ["analyst"]
