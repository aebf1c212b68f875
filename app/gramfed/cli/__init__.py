"""The command line. docs/commands.md is the reference. Each command imports what it needs when it runs."""

import gc
import io
import os
import re
import sys

import click

from gramfed.cli import analysis, console, consortium, coordinator, site
from gramfed.garbage import RARELY
from gramfed_core.errors import GramfedError, WaitingError

WAITING, INTERRUPTED = 75, 130


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="gramfed")
def gramfed() -> None:
    """One analysis over data that may not be pooled. Each site sends masked sums; only their total can be read.

    \b
    Example:
      gramfed demo                      # a whole study, on synthetic data
      gramfed coordinator               # on one machine: writes the invitations
      gramfed client --data local.csv   # at each site, beside its invitation
    """


for module in (coordinator, site, analysis, consortium, console):
    for command in vars(module).values():
        if isinstance(command, click.Command):
            gramfed.add_command(command)


def _without_secret(match: re.Match[str]) -> str:
    return "://***@" if match[0].startswith("://") else "***"


def _run() -> tuple[int, str]:
    try:
        return gramfed.main(prog_name="gramfed", standalone_mode=False, windows_expand_args=False) or 0, ""
    except click.ClickException as error:
        # It may quote an argument that is out of place, and that may be a database's URL.
        shown = io.StringIO()
        error.show(shown)
        click.echo(re.sub(r"://.*@|(?<=password=)\S+", _without_secret, shown.getvalue()), nl=False, err=True)
        return error.exit_code, ""
    except (click.Abort, KeyboardInterrupt):
        return INTERRUPTED, "Stopped. Nothing is lost: run the same command again to continue."
    except WaitingError as error:
        return WAITING, str(error)
    except (GramfedError, OSError) as error:
        return 1, f"Error: {error}"
    except MemoryError:
        return 1, "Error: this machine is out of memory. Free some, and run the same command again."


def main() -> None:
    # BLAS threads spin while they wait, on cores that the parser and gramfed's own threads need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(RARELY)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Windows would write a file or a pipe in its old code page, which lacks most letters.
            is_chosen = stream.isatty() or "PYTHONIOENCODING" in os.environ
            stream.reconfigure(encoding=stream.encoding if is_chosen else "utf-8", errors="backslashreplace")
    status, message = _run()
    if message:
        print(message, file=sys.stderr)
    gc.freeze()  # or the interpreter would collect them all once more on its way out
    sys.exit(status)
