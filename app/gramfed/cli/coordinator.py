"""The coordinator's commands. All but the first work whether or not it is running."""

import contextlib
from pathlib import Path
from typing import TYPE_CHECKING

import click

from gramfed.cli import options
from gramfed.cli.options import PATH
from gramfed_core.errors import GramfedError, worded
from gramfed_core.portable import name_in

if TYPE_CHECKING:
    from gramfed_core.result import Result


@click.command()
@click.option("--plan", type=PATH, metavar="FILE", help="Default: study.toml, if there is one.")
@click.option("--sites", metavar="A,B,C", help="The sites' names, in place of the plan's.")
@options.study_folder
@click.option(
    "--address", metavar="HOST:PORT", callback=options.address, help="What sites dial. Opens the port to them."
)
@click.option(
    "--listen", metavar="HOST:PORT", callback=options.address, help="Where to listen. Default: 127.0.0.1:7443."
)
@click.option("--certificate", type=PATH, metavar="FILE", help="Serve with the institution's certificate and chain.")
@click.option("--key", type=PATH, metavar="FILE", help="The private key of --certificate.")
@click.option("--stay", is_flag=True, help="Keep serving after the end, for sites that were away.")
@click.option("--consortium", is_flag=True, help="Stay up for many questions. The plan is then the codebook.")
@click.option("--analysts", metavar="A,B", help="With --consortium: who may ask. Default: analyst.")
@options.logged
def coordinator(
    plan: Path | None,
    sites: str | None,
    folder: Path,
    address: str | None,
    listen: str | None,
    certificate: Path | None,
    key: Path | None,
    stay: bool,
    consortium: bool,
    analysts: str | None,
) -> None:
    """Create a study, or resume one, and run it.

    It writes the invitations, then the result, and exits when every site has the result.

    \b
    Example:
      gramfed coordinator --sites north,central,south --address stats.example.org:7443
    """
    from gramfed.cli import terminal
    from gramfed.operations.coordinator import host
    from gramfed.render.coordinator_output import CONSORTIUM, STUDY, Commentary
    from gramfed.render.progress import Narrator
    from gramfed_coordinator.registry import is_consortium
    from gramfed_core.address import Address
    from gramfed_core.certificate import read_institution_certificate

    if (certificate is None) != (key is None):
        raise click.UsageError("--certificate and --key go together.")
    institution = read_institution_certificate(certificate, key) if certificate and key else None
    names, askers = ([] if text is None else [name.strip() for name in text.split(",")] for text in (sites, analysts))
    local, dialled = (Address.parse(text) if text else None for text in (listen, address))
    if consortium := consortium or is_consortium(folder):
        options.prepare_to_stay()
    elif askers:
        raise click.UsageError("--analysts goes with --consortium.")
    with contextlib.nullcontext(Narrator()) if consortium else terminal.narrated() as narrator:

        def show(result: "Result") -> None:
            narrator.pause()
            terminal.show_result(result, saved_in=folder)

        commentary = Commentary(narrator, show, CONSORTIUM if consortium else STUDY)
        who_asks = askers if consortium else None
        result = host(folder, plan, names, who_asks, local, dialled, commentary, stay=stay, institution=institution)
    if result is not None:
        terminal.check_models(result)


@click.command()
@options.study_folder
@options.as_json
def status(folder: Path, as_json: bool) -> None:
    """Show who has joined, who has submitted and who is awaited.

    \b
    Example:
      gramfed status --dir study
    """
    import dataclasses
    import json

    from gramfed.operations import administration
    from gramfed.render.coordinator_output import status_lines

    now = administration.status(folder)
    click.echo(json.dumps(dataclasses.asdict(now), indent=2) if as_json else "\n".join(status_lines(now)))


@click.command()
@options.study_folder
@click.option("--give-up", is_flag=True, help="Stop waiting at any step. If the study cannot go on, it ends.")
@click.option("--question", metavar="ID", help="In a consortium: this question, and not the enrolment.")
def close(folder: Path, give_up: bool, question: str | None) -> None:
    """End the joining, and go on with the sites that have joined.

    \b
    Example:
      gramfed close --dir study
    """
    from gramfed.operations import administration
    from gramfed.render.coordinator_output import closing_text, roster_text, status_lines
    from gramfed_coordinator.status import StudyStatus

    now = administration.close(folder, question, give_up=give_up)
    if not isinstance(now, StudyStatus):
        click.echo("\n".join(status_lines(now)))
        return
    if now.fingerprint:
        click.echo(roster_text(now))
    click.echo(closing_text(now), err=True)


@click.command()
@click.argument("name")
@options.study_folder
def reinvite(name: str, folder: Path) -> None:
    """Replace a site's lost or leaked invitation.

    \b
    Example:
      gramfed reinvite north --dir study
    """
    from gramfed.operations import administration
    from gramfed.render.coordinator_output import CHANGED, reinvited_text
    from gramfed_coordinator.registry import is_consortium

    path, is_bound = administration.reinvite(folder, name)
    click.echo(path)
    effect = f" If it had enrolled: {CHANGED} Open questions are cancelled." if is_consortium(folder) else ""
    click.echo(reinvited_text(is_bound) + effect, err=True)


@click.command()
@click.argument("files", metavar="[FILE]...", type=PATH, nargs=-1, callback=options.matching)
@options.study_folder
def exchange(files: tuple[Path, ...], folder: Path) -> None:
    """Take in the files of sites with no network, and write their replies.

    With no file, it brings the replies up to date.

    \b
    Example:
      gramfed exchange north.request --dir study
    """
    from gramfed.cli import terminal
    from gramfed.operations import administration
    from gramfed.render.coordinator_output import receipt_text
    from gramfed.render.next_move import next_move

    done = administration.exchange(folder, files)
    for receipt in done.receipts:
        click.echo(receipt_text(receipt), err=True)
    for reply in done.replies:
        click.echo(f"Send {reply} to {name_in(reply.stem)}.", err=True)
    errors = list(done.refusals)
    if done.restart_notice:
        click.echo(done.restart_notice, err=True)
    if done.outcome is None:
        click.echo(worded(next_move(done.status)), err=True)
    elif isinstance(done.outcome, GramfedError):
        errors.append(str(done.outcome))
    else:
        terminal.show_result(done.outcome, saved_in=folder)
    if errors:
        raise GramfedError("\n".join(errors))


@click.command()
@options.study_folder
def verify(folder: Path) -> None:
    """Recompute the result from the log, and compare the files with it.

    \b
    Example:
      gramfed verify --dir study
    """
    from gramfed.operations import verify as audit
    from gramfed_coordinator.registry import is_consortium

    if is_consortium(folder):
        raise GramfedError(f"Each question is verified alone. Give --dir one of the folders in {folder / 'questions'}.")
    result, entries, earlier_release = audit.verify(folder)
    if earlier_release:
        click.echo(
            f"Checked: the signatures and the chain of {entries:,} entries, and the hashes of the files in {folder}.\n"
            f"The result was not recomputed, since the study ran under {earlier_release}, which can do that."
        )
    else:
        click.echo(f"Verified: {entries:,} signed entries give the result in {folder}.")
    click.echo(f"{result.heading()}\nFingerprint: {result.fingerprint}")
    click.echo("Compare that fingerprint with a site's own, to know that this is the log that the sites saw.", err=True)
