"""The command that opens the console."""

import importlib.util
from pathlib import Path

import click

from gramfed.cli import options
from gramfed.cli.options import PATH
from gramfed_core.errors import GramfedError

_NEEDED = ("starlette", "uvicorn", "python_multipart")


def _announce(address: str) -> None:
    click.echo("The console is open at this address, on this machine only. Keep the address to yourself.", err=True)
    click.echo(address)
    click.echo("Leave this window open while a study runs. If you close it, start it again: nothing is lost.", err=True)


@click.command()
@options.site_home
@click.option("--dir", "folder", type=PATH, metavar="DIR", help="At the coordinator: the study's folder.")
@click.option("--port", type=click.IntRange(0, 65535), metavar="N", default=0, help="Default: a free one.")
@click.option("--no-browser", is_flag=True, help="Only print the address.")
def console(home: Path | None, folder: Path | None, port: int, no_browser: bool) -> None:
    """Take part, approve or ask in a browser.

    The pages are served on this machine only, to whoever has the printed address.

    \b
    Example:
      gramfed console
    """
    if absent := [name for name in _NEEDED if importlib.util.find_spec(name) is None]:
        raise GramfedError(
            f'The console needs {absent[0]}, from the extra gramfed[console]. Run: pip install ".[console]"'
        )
    from gramfed.console.server import run

    options.prepare_to_stay()
    run(home, folder, port, _announce, opens_browser=not no_browser)
