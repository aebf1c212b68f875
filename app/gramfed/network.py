"""`connect`: a consortium, as an analyst sees it from a notebook. See docs/guide/consortium.md."""

import contextlib
import copy
import os
import weakref
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

from gramfed.notebook.results import public_result
from gramfed.operations import asking
from gramfed.operations.client import ClientOptions
from gramfed.operations.inputs import plan_table
from gramfed.render.consortium import question_json
from gramfed.render.progress import Narrator
from gramfed_core import limits
from gramfed_core.analyses.results.model import Model
from gramfed_core.analyses.survival.kaplan_meier import Curve
from gramfed_core.analyses.tables.summary import SummaryTable
from gramfed_core.arguments import exported, exported_class
from gramfed_core.engine.estimate import Estimate
from gramfed_core.errors import ModelError, NetworkError, WaitingError
from gramfed_core.invitation import read_invitation
from gramfed_core.result import Result

_PathLike = str | os.PathLike[str]
_E = TypeVar("_E", bound=Estimate)


def _only(estimates: Mapping[str, _E], result: Result) -> _E:
    """Return a question's one estimate, with all of the result's warnings."""
    if not estimates:
        raise ModelError(" ".join(result.failed.values()))
    [estimate] = estimates.values()
    notes = [warning for warning in result.warnings if not any(own in warning for own in estimate.warnings)]
    own = copy.copy(estimate)
    vars(own)["warnings"] = (*estimate.warnings, *notes)
    return own


@exported_class
class Network:
    """Puts questions to a consortium. Each call waits for its answer, and shows on standard error who is awaited."""

    def __init__(self, client: ClientOptions) -> None:
        with contextlib.ExitStack() as opened:
            self._analyst = opened.enter_context(asking.analyst_of(client, Narrator()))
            self._analyst.enrol()
            self._closing = weakref.finalize(self, opened.pop_all().close)

    def close(self) -> None:
        self._closing()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def fingerprint(self) -> str | None:
        """The members' fingerprint, or None until enough have enrolled."""
        members = self._analyst.enrol().members
        return members.fingerprint if members else None

    def ask(
        self,
        plan: Mapping[str, Any] | str | os.PathLike[str],
        *,
        batch: str | None = None,
        wait: bool = True,
        fresh: bool = False,
    ) -> Result:
        """Answer a plan, given as a path, TOML text or a dictionary. With `fresh`, earlier totals are not used.

        With `wait=False` it raises `WaitingError` while the question is open. The same call then continues it.
        """
        return public_result(asking.ask(self._analyst, *plan_table(plan), batch, wait=wait, fresh=fresh))

    def cov(
        self,
        columns: Sequence[str] | None = None,
        *,
        subset: str | None = None,
        batch: str | None = None,
        wait: bool = True,
        fresh: bool = False,
    ) -> Result:
        """Means, covariance and correlations: of these columns, or the codebook's, or all numeric ones."""
        named = [columns] if isinstance(columns, str) else columns
        return self.ask({"columns": named, "subset": subset}, batch=batch, wait=wait, fresh=fresh)

    def lm(
        self, formula: str, *, batch: str | None = None, wait: bool = True, fresh: bool = False, **keys: Any
    ) -> Model:
        """A linear model. `keys` are those of a plan's [[model]], such as `errors`, or `derive` or `survey`."""
        return self.glm(formula, "gaussian", batch=batch, wait=wait, fresh=fresh, **keys)

    def glm(
        self,
        formula: str,
        family: str = "gaussian",
        *,
        batch: str | None = None,
        wait: bool = True,
        fresh: bool = False,
        **keys: Any,
    ) -> Model:
        """A generalised linear model, with `keys` as for `lm`."""
        beside, model = (
            {key: keys.pop(key, None) for key in ("derive", "survey")},
            {"formula": formula, "family": family},
        )
        plan = {"name": formula.strip()[: limits.NAME_LENGTH], **beside, "model": model | keys}
        result = self.ask(plan, batch=batch, wait=wait, fresh=fresh)
        return _only(result.models, result)

    def coxph(
        self, formula: str, *, batch: str | None = None, wait: bool = True, fresh: bool = False, **keys: Any
    ) -> Model:
        """A Cox model, such as "Surv(time, status) ~ arm + strata(@site)", with `keys` as for `lm`."""
        return self.glm(formula, "cox", batch=batch, wait=wait, fresh=fresh, **keys)

    def survfit(
        self,
        formula: str,
        times: Iterable[float] | None = None,
        *,
        subset: str | None = None,
        weights: str | None = None,
        rmst: float | None = None,
        batch: str | None = None,
        wait: bool = True,
        fresh: bool = False,
    ) -> Curve:
        """Kaplan–Meier curves or cumulative incidence, reported at these times or at every distinct time."""
        at = None if times is None else list(times)
        curve = {"formula": formula, "times": at, "subset": subset, "weights": weights, "rmst": rmst}
        plan = {"name": formula.strip()[: limits.NAME_LENGTH], "curve": curve}
        result = self.ask(plan, batch=batch, wait=wait, fresh=fresh)
        curves: Mapping[str, Curve] = result.curves
        return _only(curves, result)

    def table(
        self,
        columns: Sequence[str],
        by: str | None = None,
        *,
        batch: str | None = None,
        wait: bool = True,
        fresh: bool = False,
        **keys: Any,
    ) -> SummaryTable:
        """Columns by group and overall. `keys` are those of a plan's [[table]], such as `tests` and `subset`."""
        survey = keys.pop("survey", None)
        table = {"columns": [columns] if isinstance(columns, str) else columns, "by": by, **keys}
        result = self.ask({"name": "table", "survey": survey, "table": table}, batch=batch, wait=wait, fresh=fresh)
        tables: Mapping[str, SummaryTable] = result.tables
        return _only(tables, result)

    def questions(self) -> list[dict[str, object]]:
        """List the questions from this home, the oldest first, each in the state in which it was last seen.

        If the coordinator can be reached, "waiting" says whom an open one awaits, and why.
        """
        waiting: dict[str, str] = {}
        with contextlib.suppress(NetworkError, WaitingError):
            waiting = self._analyst.waiting()
        return [question_json(stored, waiting) for stored in self._analyst.record.questions()]

    def fetch(self, question: str, *, wait: bool = True) -> Result:
        """Return the answer to an earlier question, by its id or the start of that."""
        return public_result(self._analyst.fetch(question, wait=wait))

    def cancel(self, question: str) -> str:
        """End an open question. Returns its state, which is "cancelled" unless it had closed."""
        return self._analyst.cancel(question)


@exported
def connect(
    invite: _PathLike,
    home: _PathLike | None = None,
    *,
    fingerprint: str | None = None,
    address: str | None = None,
    proxy: str | None = None,
    ca: _PathLike | None = None,
) -> Network:
    """Enrol in a consortium as an analyst, or come back to it."""
    invitation = read_invitation(Path(invite))
    folder, authority = (None if path is None else Path(path) for path in (home, ca))
    return Network(
        ClientOptions(invitation, folder, address=address, proxy=proxy, ca=authority, fingerprint=fingerprint)
    )
