"""Flags that several commands share."""

import functools
import gc
import glob
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from gramfed_core import portable

_F = TypeVar("_F", bound=Callable[..., Any])


class _Path(click.Path):
    """A path whose ~ is expanded on Windows, where the shell does not do that."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        is_in_home = portable.IS_WINDOWS and str(value)[:2] in ("~", "~/", "~\\")
        return super().convert(os.path.expanduser(value) if is_in_home else value, param, ctx)


PATH = _Path(path_type=Path, readable=False)  # gramfed explains a missing file itself
DATA = _Path(readable=False)  # as text, since it may be a database's URL


def matching(context: click.Context, _: click.Parameter, paths: tuple[Path, ...]) -> tuple[Path, ...]:
    """Expand * and ? in a list of paths, which the shells of Windows leave to the program."""
    if not portable.IS_WINDOWS:
        return paths
    patterns = (str(path).replace("[", "[[]") for path in paths)
    found = (sorted(glob.glob(pattern)) or [str(path)] for pattern, path in zip(patterns, paths, strict=True))
    return tuple(Path(name) for names in found for name in names)


def _pairs(context: click.Context, _: click.Parameter, values: tuple[str, ...]) -> list[tuple[str, str]]:
    pairs = [(local, name) for local, _, name in (value.rpartition("=") for value in values)]
    if not all(local.strip() and name.strip() for local, name in pairs):
        raise click.BadParameter("write LOCAL=PLAN, such as Alter=age.", context)
    return pairs


_READING = (
    click.option("--table", metavar="NAME", help="The table or view of a database."),
    click.option("--query", metavar="SQL", help="A SELECT statement, in place of --table."),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    click.option("--missing", metavar="TEXT", multiple=True, help="A further marker of a missing value."),
    click.option(
        "--rename", metavar="LOCAL=PLAN", multiple=True, callback=_pairs, help="The plan's name for a column."
    ),
    click.option("--recode", metavar="COLUMN:FROM=TO", multiple=True, help="Read one value of a column as another."),
    click.option("--derive", metavar="NAME=FORMULA", multiple=True, help="Make a plan's column from the site's own."),
    click.option("--ignore", metavar="COLUMN", multiple=True, help="Read the data as if it lacked this column."),
    click.option("--id", metavar="COLUMN", help="The column that tells people apart. It never leaves the site."),
    click.option("--separator", metavar="SIGN", help="comma, semicolon, tab, pipe, space or one sign."),
    click.option("--decimal", metavar="MARK", help="point or comma."),
    click.option("--thousands", metavar="MARK", help="point, comma, space, apostrophe or none."),
    click.option("--encoding", metavar="NAME", help="Such as utf-8 or windows-1252."),
    click.option("--header-line", metavar="N", type=int, help="The line of the column names."),
    click.option("--row-names/--no-row-names", default=None, help="Whether rows begin with a name, as R's do."),
    click.option("--date-order", metavar="ORDER", help="dmy or mdy."),
    click.option("--settings", type=PATH, metavar="FILE", help="A TOML file that keeps these reading flags."),
)


def reading(command: _F) -> _F:
    """Add the flags that override how files are read. The command takes them as `**reading`."""
    for option in reversed(_READING):
        command = option(command)
    return command


def logged(command: Callable[..., None]) -> Callable[..., None]:
    """Add --log and --log-format, and run the command with that log open."""

    @click.option("--log", type=PATH, metavar="FILE", help="Append events here. They hold no value from the data.")
    @click.option("--log-format", type=click.Choice(["text", "json"]), help="The lines of --log. Default: text.")
    @functools.wraps(command)
    def run(log: Path | None, log_format: str | None, **flags: Any) -> None:
        if log is None:
            if log_format:
                raise click.UsageError("--log-format goes with --log FILE.")
            return command(**flags)
        from gramfed.cli import event_log

        with event_log.logged(command.__name__, log, as_json=log_format == "json"):
            return command(**flags)

    return run


def prepare_to_stay() -> None:
    """Restore garbage collection for a command that runs for months. Short commands go faster with little of it."""
    gc.freeze()
    gc.set_threshold(2_000)


def address(context: click.Context, _: click.Parameter, value: str | None) -> str | None:
    from gramfed_core.address import Address

    try:
        return value and str(Address.parse(value))
    except ValueError as error:
        raise click.BadParameter(str(error), context) from None


study_folder = click.option(
    "--dir", "folder", type=PATH, metavar="DIR", default="study", show_default=True, help="The study's folder."
)
site_home = click.option(
    "--home", type=PATH, metavar="DIR", help="The site's keys and ledger. Default: in the user's data folder."
)
proxy = click.option("--proxy", metavar="URL", help="An HTTP proxy, or none. Default: https_proxy, or the system's.")
ca = click.option("--ca", type=PATH, metavar="FILE", help="The certificate authority of a proxy that inspects TLS.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print JSON and nothing else.")
scheduler = click.option("--scheduler", metavar="ADDRESS", help="Have this Dask cluster's workers read the files.")
