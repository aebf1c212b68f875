"""Where a study or a consortium stands. The fields are the keys of `gramfed status --json`."""

from gramfed_core.frozen import frozen
from gramfed_core.protocol.state import Step


@frozen
class StudyStatus:
    """Who has done what so far in a study."""

    format: int
    study: str
    step: str
    round: int
    fingerprint: str | None
    sites: tuple[str, ...]
    joined: tuple[str, ...]
    submitted: tuple[str, ...]  # in the current round
    awaited: tuple[str, ...]  # in the open step or, after the end, to fetch the outcome
    left_out: tuple[str, ...]
    withdrawn: tuple[str, ...]
    by_files: tuple[str, ...]
    min_sites: int
    declined: tuple[str, ...]
    finished_earlier: tuple[str, ...]  # have ended the study although the log has not, as after a restore
    protection: str  # that the plan needs: "matrix" or "trusted"
    why_trust: str | None
    site_command: str

    @property
    def can_reach_min_sites(self) -> bool:
        """Whether enough sites are left to join, if none that declined changes its mind."""
        return self.step != Step.JOIN.value or len(self.sites) - len(self.declined) >= self.min_sites


@frozen
class MemberStatus:
    """A site or an analyst."""

    name: str
    role: str
    enrolled: bool
    online: bool
    by_files: bool
    last_heard: str | None


@frozen
class QuestionStatus:
    """A question, open or closed."""

    id: str
    name: str
    analyst: str
    batch: str | None
    asked: str
    state: str
    step: str | None
    round: int
    awaited: tuple[str, ...]
    declined: dict[str, str]  # the rule, by site
    reason: str | None
    folder: str
    held: dict[str, str]  # why the question waits there, by site


@frozen
class ConsortiumStatus:
    """The members and the questions."""

    format: int
    consortium: str
    fingerprint: str | None
    members: list[MemberStatus]
    questions: list[QuestionStatus]
    notices: list[str]  # what the operator must know or do about the members


Status = StudyStatus | ConsortiumStatus
