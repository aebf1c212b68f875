import contextlib
import http.server
import socket
import ssl
import threading

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

import gramfed
from gramfed_client.transport.failures import explain
from gramfed_client.transport.proxy import choose_proxy
from gramfed_coordinator.server import choose_addresses
from gramfed_core.address import Address
from gramfed_core.certificate import make_certificate
from gramfed_core.invitation import read_invitation
from lab import free_port, wait_for
from relay import Relay
from support.data import numbers, pooled, write_sites
from support.threads import all_contribute, contribute, in_thread

ABC = 'sites = ["a", "b", "c"]\n'
FAR = Address("stats.example.org", 7443)


def port_of(lab):
    return read_invitation(lab.invitation("a")).address.port


@pytest.mark.slow
def test_links_cut_when_idle_and_in_mid_stream(lab):
    tables = {site: numbers(i, 700, 200).add_prefix("column-") for i, site in enumerate("abc")}
    port, budgets = free_port(), [700_000, 300_000, 900_000, 2_000, 10**9]
    with Relay(port, lambda: budgets.pop() if budgets else float("inf")) as relay:
        coordinator = lab.coordinator(ABC, "--listen", f"127.0.0.1:{port}", "--address", f"localhost:{relay.port}")
        first = in_thread(contribute, lab, "a", tables["a"])
        coordinator.says("Waiting for b, c")
        relay.cut()
        results = [*all_contribute(lab, {site: tables[site] for site in "bc"}), first.result(60)]
        wait_for(lambda: relay.cuts >= 5)
        assert b"column-" not in relay.seen and b"gramfed-pass" not in relay.seen
    assert all(result.moments == gramfed.Moments.of(pooled(tables)) for result in results)


def test_ipv6(lab):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    lab.coordinator(ABC, "--listen", "[::1]:0")
    assert all_contribute(lab, write_sites(lab.folder, "abc"))[0].n == 183


def test_an_http_connect_proxy_is_used_but_never_for_loopback(lab, cli, monkeypatch):
    write_sites(lab.folder, "abc")
    lab.coordinator(ABC)
    # The proxy sends every CONNECT to the coordinator, so the made-up name is never looked up.
    with Relay(port_of(lab), proxy=True) as proxy:
        url, far = f"http://127.0.0.1:{proxy.port}", ("--no-wait", "--address", "coordinator.invalid:7443")
        cli(*lab.client_arguments("a", *far, "--proxy", url), status=75)
        monkeypatch.setenv("HTTPS_PROXY", url)
        cli(*lab.client_arguments("b", *far), status=75)
        monkeypatch.setenv("https_proxy", url)
        cli(*lab.client_arguments("c", "--no-wait"), status=75)
    assert [request.split()[:2] for request in proxy.requests] == [["CONNECT", "coordinator.invalid:7443"]] * 2
    assert cli("status", "--json").json["joined"] == list("abc")


@pytest.mark.parametrize(
    ("flag", "environment", "chosen"),
    [
        (None, {"https_proxy": "lower:1", "HTTPS_PROXY": "upper:2"}, "http://lower:1"),
        (None, {"HTTP_PROXY": "http://user:word@p:3128/"}, "http://user:word@p:3128"),
        (None, {"https_proxy": "p:1", "NO_PROXY": "other, .example.org"}, None),
        ("none", {"https_proxy": "p:1"}, None),
        ("q", {"no_proxy": "*"}, "http://q:80"),
    ],
)
def test_which_proxy(flag, environment, chosen):
    assert choose_proxy(FAR, flag, environment) == chosen


@pytest.mark.parametrize(
    ("address", "exempt", "not_exempt"),
    [
        (
            "Stats.example.org:7443",
            "*; *.example.org; example.org.; stats.*; *example.org; example.org:7443; https://example.org/; a b,*",
            "ample.org; *.ample.org; example.org:443; 0.0.0.0/0; stats; <local>; .; [; a:b; x/99",
        ),
        (
            "10.1.2.3:7443",
            "10.0.0.0/8; 10.1.2.9/24; 10.0.0.0/255.0.0.0; 10.*; 10.1.*.3; 10.1.2.3; 10.1.2.3:7443; 10.0.0.0/8:7443",
            "10.1.3.0/24; 10.1.2.30; 110.*; ::/0; 10.0.0.0/33; 10.1.2.3:1; <local>",
        ),
        (
            "[fd00::5]:7443",
            "fd00::/8; [fd00::5]; [fd00:0::5]:7443; FD00::5; [fd00::]/8",
            "fe80::/10; [fd00::5]:1; 10.0.0.0/8",
        ),
        ("stats:7443", "<local>; stats", "stats.example.org"),
    ],
)
def test_no_proxy_takes_names_patterns_and_ranges(address, exempt, not_exempt):
    for rules, chosen in ((exempt, None), (not_exempt, "http://p:1")):
        for rule in rules.split("; "):
            environment = {"https_proxy": "p:1", "no_proxy": f"other, {rule}"}
            assert choose_proxy(Address.parse(address), None, environment) == chosen, rule


@pytest.mark.slow
@pytest.mark.parametrize(
    ("answer", "status", "words"),
    [(407, 1, "user name and password"), (403, 75, "allow CONNECT"), (502, 75, "may not be running")],
)
def test_a_proxy_s_answer_is_put_in_words(lab, cli, answer, status, words):
    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_CONNECT(self):
            self.send_error(answer)

    write_sites(lab.folder, "a")
    lab.coordinator(ABC).stop()
    with web_server(lab.folder, False, Refusing) as port:
        flags = ("--no-wait", "--address", "coordinator.invalid:7443", "--proxy", f"me:hunter2@127.0.0.1:{port}")
        message = cli(*lab.client_arguments("a", *flags), status=status).err
    assert words in message and "hunter2" not in message


def test_a_damaged_certificate_is_called_one(lab, cli):
    write_sites(lab.folder, "a")
    lab.coordinator(ABC)
    text = lab.invitation("a").read_text()
    for at in (text.index("BEGIN CERTIFICATE") + offset for offset in (23, 160, 300, 470)):
        at += text[at] == "\n"
        (lab.folder / "bad").write_text(text[:at] + "AB"[text[at] == "A"] + text[at + 1 :])
        assert "certificate is damaged" in cli(*lab.client_arguments("a", "--invite", "bad"), status=1).err


@contextlib.contextmanager
def web_server(folder, tls, handler=http.server.BaseHTTPRequestHandler):
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        if tls:
            (folder / "other.pem").write_text("".join(make_certificate()))
            context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            context.load_cert_chain(folder / "other.pem")
            context.set_alpn_protocols(["h2"])
            server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        yield server.server_port
        server.shutdown()


def test_no_such_name_something_else_on_the_port_and_a_swapped_certificate(lab, cli):
    write_sites(lab.folder, "a")
    lab.coordinator(ABC).stop()
    # A name with an empty label fails in the resolver itself, so no query leaves this machine.
    assert "DNS cannot find" in cli(*lab.client_arguments("a", "--no-wait", "--address", "no..name:1"), status=75).err
    with web_server(lab.folder, tls=False) as port:
        assert (
            "not a gramfed coordinator"
            in cli(*lab.client_arguments("a", "--address", f"127.0.0.1:{port}"), status=1).err
        )
    with web_server(lab.folder, tls=True) as port, Relay(port, proxy=True) as proxy:
        flags = ("--address", "coordinator.invalid:7443", "--proxy", f"127.0.0.1:{proxy.port}")
        assert "pass --ca FILE" in cli(*lab.client_arguments("a", *flags), status=1).err


@pytest.mark.parametrize(
    ("details", "words"),
    [
        ("failed to connect to all addresses; last error: Timeout occurred: FD Shutdown", "firewall"),
        ("HTTP proxy returned response code 403", "ask IT to allow CONNECT"),
    ],
)
def test_failures_that_loopback_cannot_cause_are_put_in_words(details, words):
    assert words in str(explain(grpc.StatusCode.UNAVAILABLE, details, FAR, proxied=False))


def test_it_listens_beyond_loopback_only_when_a_flag_says_so():
    assert choose_addresses(None, None, None)[0].is_loopback
    assert choose_addresses(None, Address("localhost", 9), None)[0].is_loopback
    assert choose_addresses(None, FAR, None) == (Address("::", 7443), FAR)


def test_health_checks_need_tls_and_no_pass(lab):
    lab.coordinator(ABC)
    target, request = f"127.0.0.1:{port_of(lab)}", health_pb2.HealthCheckRequest()
    credentials = grpc.ssl_channel_credentials((lab.folder / "study/certificate.pem").read_bytes())
    with grpc.secure_channel(
        target, credentials, [("grpc.ssl_target_name_override", "gramfed-coordinator")]
    ) as channel:
        assert health_pb2_grpc.HealthStub(channel).Check(request, timeout=20).status == 1
    with grpc.insecure_channel(target) as channel, pytest.raises(grpc.RpcError):
        health_pb2_grpc.HealthStub(channel).Check(request, timeout=20)
