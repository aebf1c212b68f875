"""`Accumulator`: rows in, a row or a block at a time; `Moments` out, at any time."""

from gramfed_core.arguments import exported_class
from gramfed_core.moments.moments import Moments
from gramfed_core.moments.running import RunningSums


@exported_class
class Accumulator(RunningSums):
    """Streaming moments, at O(p²) a row and in memory that does not grow with the rows."""

    def moments(self) -> Moments:
        """Return the moments of all rows so far. More may be added afterwards."""
        return Moments(*self._cells())


def unchecked_moments(accumulator: Accumulator) -> Moments:
    """Return the moments, however small the values: for derived rows such as scores, where tiny means zero."""
    return Moments(*accumulator._cells(derived=True))
