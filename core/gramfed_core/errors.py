"""Every failure that gramfed expects, grouped by who can put it right.

A message says what is wrong, where, and what to do. It is made of parts: sentences, and a `Remedy` for each setting
that may put it right. The command line words a remedy as a flag, and the console draws it as a button or a link.
So no sentence that the console may show names a flag.
"""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from gramfed_core.frozen import frozen
from gramfed_core.names import listed
from gramfed_core.portable import flag

POLICY, TRUST = "policy", "trust-members"


@frozen
class Remedy:
    """A setting that may put an error right. As text, it is a sentence for the command line."""

    when: str  # the opening of the sentence, such as "If it marks a missing value". It may be empty
    setting: str  # a flag without its dashes, or POLICY
    value: str | None = None  # the flag's value, or the lines of a policy
    is_complete: bool = True  # False if the user must supply the value, or a word in capitals within it
    choices: tuple[str, ...] = ()  # in place of a value
    risk: str = ""  # of a policy's lines, as a clause
    command: str = ""  # such as "gramfed close", if the flag belongs to another command than the one that failed

    @property
    def typed(self) -> str:
        """Return what the user types on the command line."""
        name = f"--{self.setting}"
        return f"{self.command} {name if self.value is None else flag(name, self.value)}".lstrip()

    def __str__(self) -> str:
        if self.setting == POLICY:
            lines = " and ".join(f"`{line}`" for line in str(self.value).splitlines())
            return f"Or put {lines} in the site's policy file (--policy), at the risk that {self.risk}."
        words = f"run `{self.typed}`" if self.command else f"pass {self.typed}"
        words += f" with one of: {listed(self.choices)}" if self.choices else ""
        words += ' (or put trust = "members" in the policy)' if self.setting == TRUST else ""
        return f"{self.when}, {words}." if self.when else f"{words[0].upper()}{words[1:]}."


Advice = tuple[str | Remedy, ...]  # the parts of a message


def worded(parts: Iterable[object]) -> str:
    """Join the parts of a message as the command line prints them."""
    text = ""
    for part in filter(None, map(str, parts)):
        text += part if not text or text.endswith("\n") or part.startswith("\n") else f" {part}"
    return text


def sentences(parts: Iterable[str | Remedy]) -> str:
    """Join a message without its remedies, for a reader who cannot apply them: another party, or one who looks back."""
    return worded(part for part in parts if not isinstance(part, Remedy))


def advice_as_json(parts: Advice) -> list[Any]:
    return [asdict(part) if isinstance(part, Remedy) else part for part in parts]


def advice_from_json(parts: str | Iterable[Any]) -> Advice:
    """Rebuild a stored message, whose remedies are dictionaries. Plain text is a message of one part."""
    parts = [parts] if isinstance(parts, str) else parts
    return tuple(Remedy(**part) if isinstance(part, dict) else str(part) for part in parts if part)


class GramfedError(Exception):
    """The base of every error that gramfed raises on purpose. Its `args` are the parts of its message."""

    def __str__(self) -> str:
        return worded(self.args)


def advice_of(error: Exception) -> Advice:
    """Return the parts of any error's message."""
    return error.args if isinstance(error, GramfedError) else (str(error),)


class ArgumentError(GramfedError, TypeError, ValueError):
    """A Python call has a missing, unknown or unfit argument. Python itself would raise one of the other two."""


class DataError(GramfedError, ValueError):
    """The local data cannot be used as it stands. The text may quote a cell, so it never leaves the site."""


class DeclinedError(DataError):
    """A site cannot sum one query. That costs the analyses that need it, and no others."""


class PlanError(GramfedError, ValueError):
    """A plan, formula, policy or invitation is not valid."""


class ModelError(GramfedError, ValueError):
    """The totals are sound, but this model cannot be estimated from them."""


class PolicyError(GramfedError):
    """The site's own rules forbid what the study asks. The text never leaves the site."""

    def __init__(self, *parts: str | Remedy, rules: tuple[str, ...] = ()) -> None:
        super().__init__(*parts)
        self.rules = rules  # their names in the policy, which a consortium's site gives when it declines


class StorageError(GramfedError):
    """A folder or a stored file is missing, busy, damaged or from a newer release."""


class ProtocolError(GramfedError):
    """Another party broke the protocol, or turned this one away."""


class OutOfTurnError(ProtocolError):
    """A message belongs to a step that is not open. An honest but slow site can cause this."""


class StudyError(GramfedError):
    """The study ended without a result, or without this site."""


class NetworkError(GramfedError):
    """The coordinator cannot be reached or trusted, and trying again will not help."""


class WaitingError(GramfedError):
    """Nothing is wrong, but nothing more can be done until others act."""
