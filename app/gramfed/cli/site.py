"""A site's commands."""

import functools
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gramfed.cli import options
from gramfed.cli.options import PATH
from gramfed_core.errors import PlanError, StorageError, StudyError

if TYPE_CHECKING:
    from gramfed_client.row_source import RowSource
    from gramfed_core.invitation import Invitation


def _forget_typing() -> None:
    if sys.platform == "win32":
        import msvcrt

        while msvcrt.kbhit():
            msvcrt.getwch()
    else:
        import termios

        termios.tcflush(sys.stdin, termios.TCIFLUSH)


def _confirm(fingerprint: str) -> None:
    if sys.stdin.isatty():
        _forget_typing()  # what was typed during the wait answers nothing
    click.echo(f"Ask each site for its fingerprint, by phone or mail. Here it is\n  {fingerprint}", err=True)
    click.echo("Is it the same at every site? [y/N] ", nl=False, err=True)
    if sys.stdin.readline().strip().lower() not in ("y", "yes"):
        raise StudyError(
            "The fingerprint was not confirmed, so no sums were sent. Run the same command again when it is."
        )


def _dry_run(
    invitation: "Invitation | None",
    plan_path: Path | None,
    home: Path | None,
    policy: Path | None,
    source: Callable[[], "RowSource"],
    **said: Any,
) -> None:
    from gramfed.cli import terminal
    from gramfed.operations.dry_run import dry_run
    from gramfed.render.dry_run import dry_run_parts
    from gramfed_core.plan import Plan, read_plan

    if not (invitation or plan_path):
        click.echo("There is no invitation here, so this shows a study whose plan names no columns.", err=True)
    plan = invitation.plan if invitation else read_plan(plan_path) if plan_path else Plan()
    run = dry_run(source, plan, invitation, home, policy, lambda text: click.echo(text, err=True), **said)
    terminal.show(dry_run_parts(run))
    if run.refusal:
        raise run.refusal
    click.echo(run.verdict("study"))
    if invitation:
        click.echo(f"To take part, run this without --dry-run. It will dial {invitation.address}.", err=True)


@click.command()
@click.option(
    "--data",
    "files",
    type=options.DATA,
    metavar="FILE",
    multiple=True,
    help="A file, a folder or a database's URL; repeat for more.",
)
@click.option("--batches", type=PATH, metavar="DIR", help="In a consortium: each file here is a named batch of rows.")
@click.option("--invite", type=PATH, metavar="FILE", help="Default: the one *.invite in this folder.")
@options.site_home
@click.option("--out", type=PATH, metavar="DIR", default="results", show_default=True, help="Where the result goes.")
@click.option(
    "--policy",
    type=PATH,
    metavar="FILE",
    help="The site's rules. Default: policy.toml in its home or beside the default homes.",
)
@click.option("--trust-members", is_flag=True, help="Send any analysis's exact totals, which are then confidential.")
@click.option("--new-rows", is_flag=True, help="Say that this data's people are in no earlier study.")
@click.option("--dry-run", is_flag=True, help="Show what would leave the site, and contact nobody.")
@click.option("--plan", type=PATH, metavar="FILE", help="With --dry-run: this plan, in place of an invitation's.")
@click.option("--fingerprint", metavar="TEXT", help="Send sums only if the study has this fingerprint.")
@click.option("--confirm", is_flag=True, help="Show the fingerprint, and ask before sending sums.")
@click.option("--no-wait", is_flag=True, help="Do what can be done now; exit with 75 if others must act.")
@click.option("--address", metavar="HOST:PORT", callback=options.address, help="Dial this, not the invitation's.")
@options.proxy
@options.ca
@click.option("--offline", type=PATH, metavar="DIR", help="Use no network: exchange files through this folder.")
@click.option("--withdraw", is_flag=True, help="Take no further part in the study.")
@click.option("--decline", is_flag=True, help="Tell the coordinator that this site will not join. It needs no data.")
@options.scheduler
@options.reading
@options.logged
def client(
    files: tuple[str, ...],
    batches: Path | None,
    invite: Path | None,
    home: Path | None,
    out: Path,
    policy: Path | None,
    trust_members: bool,
    new_rows: bool,
    dry_run: bool,
    plan: Path | None,
    fingerprint: str | None,
    confirm: bool,
    no_wait: bool,
    address: str | None,
    proxy: str | None,
    ca: Path | None,
    offline: Path | None,
    withdraw: bool,
    decline: bool,
    scheduler: str | None,
    **reading: Any,
) -> None:
    """Take part in a study or a consortium, as a site.

    Run again, it continues where it stopped. In a consortium it enrols, and then stays and answers.

    \b
    Example:
      gramfed client --data local.csv --dry-run
      gramfed client --data local.csv
    """
    if decline and (withdraw or dry_run):
        raise click.UsageError(f"Give --decline or {'--withdraw' if withdraw else '--dry-run'}, not both.")
    if plan and (invite or not dry_run):
        raise click.UsageError(
            "--plan goes with --dry-run, and in place of --invite: a study's plan is its invitation's."
        )
    if not (files or withdraw or decline or (batches and not dry_run)):
        raise click.UsageError("Missing option '--data'.")
    if (fingerprint is not None and confirm) or (withdraw and dry_run):
        pair = "--withdraw or --dry-run" if withdraw and dry_run else "--fingerprint or --confirm"
        raise click.UsageError(f"Give {pair}, not both.")
    from gramfed.cli import terminal
    from gramfed.operations.client import ClientOptions, take_part
    from gramfed.operations.client import decline as tell_decline
    from gramfed.operations.reading import read_options
    from gramfed.operations.site_paths import find_invitation
    from gramfed.operations.sources import open_rows, scheduled

    invitation = None if plan else find_invitation(invite)
    is_member = invitation is not None and bool(invitation.role)
    if is_member and (withdraw or decline):
        raise click.UsageError("In a consortium, a site turns down one question at a time: gramfed decline ID")
    if batches and invitation and not is_member:
        raise click.UsageError("--batches is for a consortium. For a study, give each file to --data.")
    with terminal.narrated() as narrator, scheduled(scheduler):

        def source() -> "RowSource":
            return open_rows(files, read_options(reading), narrator.progress, remote=bool(scheduler))

        def ask(found: str) -> None:
            narrator.pause()
            _confirm(found)

        said: dict[str, Any] = {"trust": "members" if trust_members else None, "new_rows": new_rows}
        if dry_run:
            _dry_run(invitation, plan, home, policy, source, **said)
            return
        if invitation is None:
            raise PlanError(
                "There is no *.invite in this folder. Put the coordinator's invitation here, or use --invite."
            )
        client = ClientOptions(
            invitation,
            home,
            out,
            policy,
            address,
            proxy,
            offline,
            not no_wait,
            fingerprint,
            ask if confirm else None,
            ca=ca,
            **said,
        )
        if is_member:
            from gramfed.operations.membership import RowLocations, serve

            flags = read_options(reading)
            opening = functools.partial(open_rows, options=flags, progress=None, remote=bool(scheduler))
            options.prepare_to_stay()
            serve(client, RowLocations(files, batches, opening, repr(flags)), narrator)
            return
        if decline:
            narrator.declined(tell_decline(client, narrator))
            return
        result = take_part(client, None if withdraw else source, narrator)
    terminal.show_result(result, saved_in=out)
    terminal.check_models(result)


@click.command()
@options.site_home
@options.as_json
def ledger(home: Path | None, as_json: bool) -> None:
    """Show what this site has sent.

    Without --home, it shows every home in the user's data folder.

    \b
    Example:
      gramfed ledger --json > sent.json
    """
    import json

    from gramfed.cli import terminal
    from gramfed.render.ledger import history
    from gramfed_client.home import Home, default_homes, homes, is_home

    if home and not is_home(home):
        raise StorageError(f"{home} is not a site's home: no client has run with it.")
    folders = [home] if home else default_homes()
    ledgers = {folder: Home(folder).ledger.entries() for folder in folders}
    if as_json:
        click.echo(json.dumps([entry for entries in ledgers.values() for entry in entries], indent=2))
    elif ledgers:
        terminal.show(block for folder, entries in ledgers.items() for block in history(folder, entries))
    else:
        click.echo(f"Nothing has been sent from a home in {homes()}. Name another with --home.")
