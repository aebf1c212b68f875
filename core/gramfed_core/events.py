"""What a running coordinator or site tells the `logging` module, for an IT department's records.

An event is fixed words with names, ids and round numbers. The text of an error or of a note to the user may quote a
cell or a count, so neither is ever passed here: an error is logged by the name of its class.
"""

import logging

EVENTS = logging.getLogger("gramfed.events")
EVENTS.addHandler(logging.NullHandler())


def log_event(event: str, level: int = logging.INFO, **details: str | int) -> None:
    """Log an event. The record has the attributes `event` and `details`, for a formatter that keeps them apart."""
    if EVENTS.isEnabledFor(level):
        words = "".join(f" {name}={value!r}" for name, value in details.items())
        EVENTS.log(level, "%s%s", event, words, extra={"event": event, "details": details})
