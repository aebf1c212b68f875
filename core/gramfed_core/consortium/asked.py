"""`Asked`: a question that an analyst has signed, and the study that follows from it.

The study's id is the question's hash, and every mask is bound to that id. So a question that is played again is the
same study, in which a site never makes a second message, and two questions share no mask.
"""

import os

from gramfed_core import limits
from gramfed_core.consortium.inheritance import check_inherits
from gramfed_core.consortium.members import FORMAT, Members, body_of, is_signed, signed
from gramfed_core.engine.outline import Outline
from gramfed_core.errors import PlanError, ProtocolError
from gramfed_core.frozen import frozen
from gramfed_core.names import is_site_name, listed, quoted
from gramfed_core.need import need_of
from gramfed_core.plan import Plan, plan_of, plan_text
from gramfed_core.protocol import keys
from gramfed_core.protocol.messages import Charter
from gramfed_proto import gramfed_pb2 as pb

OPEN, ANSWERED, DECLINED, CANCELLED, FAILED, UNKNOWN = "open", "answered", "declined", "cancelled", "failed", "unknown"
SHORT_ID = 12  # digits, as people see and type it


def check_batch_name(name: str) -> None:
    if name and not is_site_name(name):
        raise PlanError(
            f'A batch\'s name is up to 64 letters and digits, with "-", "_" or "." inside, and not {quoted(name)}.'
        )


def sign_question(
    consortium: Charter, members: Members, analyst: str, identity: bytes, plan: Plan, batch: str
) -> pb.Entry:
    ask = pb.Ask(format=FORMAT, consortium=consortium.digest, fingerprint=members.fingerprint, analyst=analyst)
    ask.nonce, ask.plan, ask.batch = os.urandom(16), plan_text(plan), batch
    return signed(ask, identity)


@frozen
class Asked:
    """A question, with the charter of its study."""

    entry: pb.Entry
    analyst: str
    fingerprint: str
    batch: str
    charter: Charter

    @classmethod
    def stored(cls, entry: pb.Entry, consortium: Charter) -> "Asked":
        """Read a question that `checked` has passed before."""
        ask = body_of(pb.Ask, "The question", entry, consortium)
        text = (f"# The rows of batch {ask.batch}.\n" if ask.batch else "") + ask.plan
        study_id = keys.digest("question", entry.statement)[:16].hex()
        charter = Charter(study_id, text, consortium.signing_key, consortium.file_key)
        return cls(entry, ask.analyst, ask.fingerprint, ask.batch, charter)

    @classmethod
    def checked(cls, entry: pb.Entry, consortium: Charter, members: Members) -> "Asked":
        """Accept a question, or raise `ProtocolError`. Sites, the coordinator and analysts all run this."""
        asked = cls.stored(entry, consortium)
        if asked.fingerprint != members.fingerprint:
            raise ProtocolError("The question was put to other members than today's. Ask it again.")
        if asked.analyst not in members.analysts:
            raise ProtocolError(f"{quoted(asked.analyst)} is not an analyst of this consortium.")
        if not is_signed(pb.Ask, entry, members.analysts[asked.analyst]):
            raise ProtocolError(f"The question is not signed by {asked.analyst}.")
        try:
            check_batch_name(asked.batch)
            plan = plan_of(asked.charter)
            if strangers := [site for site in plan.roster.sites if site not in members.sites]:
                raise PlanError(
                    f"It names {listed(strangers)}, and the sites are {listed(members.sites, limits.SITES)}."
                )
            check_inherits(plan_of(consortium).question, plan.question)
            if not plan.question.is_open:
                Outline(plan.question).check_size(len(plan.roster.sites))
            if plan.question.privacy:
                need_of(plan.question)
        except PlanError as error:
            raise ProtocolError(f"The question is not valid. {error}") from None
        return asked

    @property
    def id(self) -> str:
        return self.charter.study_id

    @property
    def label(self) -> str:
        return f"{self.id[:SHORT_ID]} {quoted(self.charter.name)}"
