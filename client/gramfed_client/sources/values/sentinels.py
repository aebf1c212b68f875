"""Numbers that look like codes for a missing value. They are only ever pointed out, never dropped."""

import re
from collections.abc import Sequence

import numpy as np

from gramfed_client.sources.values.cells import as_text

_CODE = re.compile(r"-[1-9]|8|-?(9+[6789]?(\.9+)?|8{2,}|7{2,}|6{3,})|-[12]00+|-32768")
_NEVER_ZERO = re.compile(
    r"chol|gluc|pressure|bps?\b|bmi|height|weight|insulin|creat|h(a)?emoglobin|albumin|pulse|heart.?rate", re.IGNORECASE
)
_DERIVED = re.compile("change|diff|delta|gain|loss|high|low|log|score|(^|[_ .])(z|is|has)($|[_ .])", re.IGNORECASE)


def sentinels(name: str, values: Sequence[float]) -> list[str]:
    """Return the values that look like codes for a missing value, such as -9, and lie apart from all the others."""
    distinct = np.unique(values)
    codes = np.array([value for value in distinct if _CODE.fullmatch(as_text(value))])
    others = np.setdiff1d(distinct, codes)
    found: list[float] = []
    if len(others) > 1:
        low, high = others[0], others[-1]
        reach = max(1.5, (high - low) / 2)
        is_signed = set(distinct) == {-1, 0, 1} or _DERIVED.search(name) is not None
        found += [code for code in codes if code < low - reach or (code < 0 <= low and not is_signed)]
        found += [code for code in codes if code > high + reach and high + 1 not in codes]
    positive = others[others > 0]
    if 0 in others and others[0] == 0:
        is_measure = _NEVER_ZERO.search(name) and not _DERIVED.search(name) and positive.min(initial=np.inf) > 1
        if is_measure or (len(positive) >= 10 and positive[0] > np.ptp(np.percentile(positive, [25, 75])) / 2):
            found.append(0.0)
    return [as_text(value) for value in sorted(found)]
