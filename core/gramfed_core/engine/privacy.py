"""`Privacy`: a plan's `[privacy]` table, which asks for totals with noise."""

from gramfed_core.frozen import frozen
from gramfed_core.settings import Settings, toml_text

DELTA = 1e-6
_MOST_EPSILON = 10**6  # up to here, each share of the noise is wide beside the grid
DELTAS = 1e-15, 1e-3  # the least and the greatest
_MOST_ROWS = 1_000


@frozen
class Privacy:
    """The (ε, δ) of all a plan's analyses together, and what counts as one person."""

    epsilon: float
    delta: float = DELTA
    unit: str = ""  # the column that tells people apart; without it, a person is a row
    max_rows: int = 1  # of one person; later ones are left out

    def lines(self) -> list[str]:
        """Return the table as the plan's text has it."""
        unit = [f"unit = {toml_text(self.unit)}", f"max_rows = {self.max_rows}"] if self.unit else []
        return ["", "[privacy]", f"epsilon = {self.epsilon!r}", f"delta = {self.delta!r}", *unit]


def read_privacy(top: Settings) -> Privacy | None:
    if "privacy" not in top.values:
        return None
    table = Settings(top.values["privacy"], f"{top.where}, [privacy]", ("epsilon", "delta", "unit", "max_rows"))
    if "epsilon" not in table.values:
        raise table.error("epsilon", "is missing. Write, for example, epsilon = 3.")
    if "max_rows" in table.values and "unit" not in table.values:
        raise table.error("max_rows", "needs `unit`, the column that tells people apart.")
    return Privacy(
        table.number("epsilon", 0, 0.01, _MOST_EPSILON),
        table.number("delta", DELTA, *DELTAS),
        table.text("unit"),
        table.whole("max_rows", 1, 1, _MOST_ROWS),
    )
