"""Output for people. On a terminal it is drawn by rich; anywhere else it is plain lines."""

import contextlib
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

import click

from gramfed.operations.result_files import PUBLICATION, REPORT, result_json
from gramfed.render.progress import Narrator
from gramfed.render.tables import result_blocks
from gramfed_core.engine.display import Caption, Part, text_table
from gramfed_core.errors import ModelError, Remedy, worded
from gramfed_core.names import listed, printable, quoted
from gramfed_core.result import Result

_PIPED_WIDTH = 120
_LONG_READ_SECONDS = 0.7


class LiveNarrator(Narrator):
    """A narrator for a terminal: notes scroll by above one line that shows the reading's progress or who is awaited."""

    def __init__(self) -> None:
        from rich.console import Console
        from rich.live import Live

        super().__init__()
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self._live = Live(console=self._console, transient=True, redirect_stdout=False, redirect_stderr=False)
        self._reading_since: float | None = None

    def note(self, *parts: str | Remedy) -> None:
        self._console.print(worded(parts), soft_wrap=True)

    def status(self, text: str) -> None:
        from rich.spinner import Spinner
        from rich.text import Text

        self._live.update(Spinner("dots", Text(text)))
        self._live.start()

    def progress(self, share: float) -> None:
        from rich.columns import Columns
        from rich.progress_bar import ProgressBar

        self._reading_since = self._reading_since or time.monotonic()
        if share >= 1:
            self._reading_since = None
            self.pause()
        elif time.monotonic() > self._reading_since + _LONG_READ_SECONDS:
            self._live.update(Columns(["Reading", ProgressBar(1, share, width=30), f"{share:.0%}"]))
            self._live.start(refresh=True)

    def pause(self) -> None:
        self._live.stop()


@contextlib.contextmanager
def narrated() -> Iterator[Narrator]:
    narrator = LiveNarrator() if sys.stderr.isatty() else Narrator()
    try:
        yield narrator
    finally:
        narrator.pause()


def _draw(blocks: Iterable[Part]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Column, Table

    console = Console(markup=False, highlight=False, emoji=False)
    for block in blocks:
        if isinstance(block, str):
            console.print(block, style="bold" if isinstance(block, Caption) else None)
        else:
            heading, *rows = ([printable(cell) for cell in row] for row in block)
            roomy = len(text_table(block).partition("\n")[0]) <= console.width
            short = max(len(row[0]) for row in (heading, *rows)) <= console.width // 3
            columns = (
                Column(name, justify="right" if i else "left", overflow="fold", no_wrap=not i and short)
                for i, name in enumerate(heading)
            )
            table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, int(roomy)))
            for row in rows:
                table.add_row(*row)
            console.print(table)
        console.print()


def show(blocks: Iterable[Part]) -> None:
    if sys.stdout.isatty():
        _draw(blocks)
    else:
        print("\n\n".join(block if isinstance(block, str) else text_table(block) for block in blocks), flush=True)


def show_result(result: Result, *, as_json: bool = False, saved_in: Path | None = None) -> None:
    if as_json:
        click.echo(result_json(result), nl=False)
        return
    show(result_blocks(result, shutil.get_terminal_size().columns if sys.stdout.isatty() else _PIPED_WIDTH))
    if saved_in is not None:
        click.echo(f"The results are in {saved_in}. Open {saved_in / REPORT} in a browser.", err=True)
        if result.confidential:
            click.echo(
                f"The files with all digits, such as result.json, are confidential. Share {PUBLICATION}.", err=True
            )


def check_models(result: Result) -> None:
    """Fail if a model has no estimate. The rest of the result stands, but a script must not take it for complete."""
    if result.failed:
        reason = next(iter(result.failed.values()))
        raise ModelError(f"No estimate for model {listed(map(quoted, result.failed))}. {reason}")
