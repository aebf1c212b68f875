"""An invitation: readable TOML that gives one site the address, the certificate, its token and the whole plan."""

import base64
import hashlib
import re
import textwrap
from dataclasses import field
from pathlib import Path

from gramfed_core import limits
from gramfed_core.address import Address
from gramfed_core.errors import PlanError
from gramfed_core.frozen import frozen
from gramfed_core.names import is_site_name, printable
from gramfed_core.need import need_of_study
from gramfed_core.plan import Plan, plan_of
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import Charter, pass_hash
from gramfed_core.protocol.versions import PROTOCOL, RELEASE
from gramfed_core.settings import Settings, load_toml, toml_text
from gramfed_core.storage import check_version, read_limited
from gramfed_proto import gramfed_pb2 as pb

FORMAT = 1
CONSORTIUM_FORMAT = 2  # it has a role, and no earlier release may take it for a study's
SITE, ANALYST = "site", "analyst"
_KEYS = ("format", "site", "address", "plan", "study_id", "token", "signing_key", "file_key", "certificate")
_PEM = re.compile(r"-----BEGIN CERTIFICATE-----\n([A-Za-z0-9+/=\n]{100,8000})\n-----END CERTIFICATE-----\n")
_STAND_IN = re.compile("used-([0-9a-f]{64})-[0-9a-f]{64}")


def token_hash(token: str) -> bytes:
    return hashlib.sha256(token.encode()).digest()


def _stem(hashed_token: bytes) -> str:
    return keys.digest("stand-in", hashed_token).hex()


def stand_in(hashed_token: bytes, identity: bytes, secret: bytes) -> str:
    """Return what takes a used token's place. The coordinator's `secret` ties it to the identity that used it."""
    tie = keys.derived_key(secret, keys.digest("stand-in", hashed_token, identity))
    return f"used-{_stem(hashed_token)}-{tie.hex()}"


@frozen
class Invitation:
    """All that one site needs to take part in one study. To use it is to approve the plan."""

    charter: Charter
    site: str
    address: Address
    certificate: str
    token: str = field(repr=False)
    role: str = ""  # in a consortium, whose charter has the codebook for a plan

    @property
    def plan(self) -> Plan:
        return plan_of(self.charter)

    @property
    def is_used(self) -> bool:
        """Whether its token is a stand-in."""
        return _STAND_IN.fullmatch(self.token) is not None

    @property
    def stem(self) -> str:
        """What a token and its stand-in have in common."""
        used = _STAND_IN.fullmatch(self.token)
        return used[1] if used else _stem(token_hash(self.token))

    def text(self) -> str:
        secrecy = (
            "It has been used, and works only from the home that used it."
            if self.is_used
            else "Keep it secret: its token admits one site."
        )
        if self.role:
            head = (
                f"# An invitation to a gramfed consortium. {secrecy}\n"
                "# The plan below is the codebook. To enrol is to approve no question.\n"
                "# A question beyond one matrix of sums waits at each site that runs without --trust-members.\n"
                f'format = {CONSORTIUM_FORMAT}\nrole = "{self.role}"\n'
            )
        else:
            need = (part for line in need_of_study(self.charter).lines() for part in textwrap.wrap(line, 110))
            head = (
                f"# An invitation to a gramfed study. {secrecy}\n"
                "# To run `gramfed client` with it is to approve the plan below, and no other.\n"
                + "".join(f"# {printable(line)}\n" for line in need)
                + f"format = {FORMAT}\n"
            )
        return (
            f"{head}"
            f"site = {toml_text(self.site)}\n"
            f'address = "{self.address}"\n\n'
            f"plan = '''\n{self.charter.plan_text}'''\n\n"
            f'study_id = "{self.charter.study_id}"\n'
            f'token = "{self.token}"\n'
            f'signing_key = "{self.charter.signing_key.hex()}"\n'
            f'file_key = "{self.charter.file_key.hex()}"\n'
            f"certificate = '''\n{self.certificate}'''\n"
        )

    def make_pass(self, identity: bytes, reply_key: bytes = b"") -> pb.Pass:
        caller = pb.Pass(
            format=PROTOCOL,
            study_id=self.charter.study_id,
            site=self.site,
            token=self.token,
            identity=keys.signing_public(identity),
            reply_key=reply_key,
            release=RELEASE,
        )
        caller.signature = keys.sign(identity, pass_hash(caller))
        return caller


def read_invitation(path: Path) -> Invitation:
    return parse_invitation(read_limited(path, 2 * limits.PLAN_BYTES), str(path))


def parse_invitation(content: bytes, source: str) -> Invitation:
    try:
        values = load_toml(content, source)
    except PlanError as error:
        raise PlanError(f"{error} Ask the coordinator for the invitation again, as an attachment.") from None
    check_version(source, values.get("format"), CONSORTIUM_FORMAT)
    has_role = values["format"] == CONSORTIUM_FORMAT
    table = Settings(values, source, (*_KEYS, "role") if has_role else _KEYS)

    def matching(key: str, pattern: str | re.Pattern[str]) -> str:
        value = values.get(key)
        if not isinstance(value, str) or not re.fullmatch(pattern, value):
            raise table.error(
                key, "is missing or damaged. Ask the coordinator for the invitation again, as an attachment."
            )
        return value

    signing_key, file_key = (bytes.fromhex(matching(key, "[0-9a-f]{64}")) for key in ("signing_key", "file_key"))
    charter = Charter(matching("study_id", "[0-9a-f]{32}"), matching("plan", "(?s).+"), signing_key, file_key)
    if not (keys.is_signing_key(signing_key) and keys.is_exchange_key(file_key)):
        raise PlanError(f"{source} holds a weak key. Ask the coordinator for the invitation again.")
    role, sites = matching("role", f"{SITE}|{ANALYST}") if has_role else "", plan_of(charter).roster.sites
    if not (is_site_name(table.text("site")) if role else table.text("site") in sites):
        raise table.error("site", "is not one of the plan's sites.")
    certificate = matching("certificate", _PEM)
    try:
        base64.b64decode("".join(certificate.splitlines()[1:-1]), validate=True)
    except ValueError:
        raise table.error("certificate", "is damaged. Ask the coordinator for the invitation again.") from None
    address = Address.parse(table.text("address", most=300))
    return Invitation(charter, table.text("site"), address, certificate, matching("token", r"[\w-]{1,200}"), role)
