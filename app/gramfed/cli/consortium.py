"""The commands that only a consortium has: an analyst's, a data officer's and an operator's."""

import datetime
import json
from pathlib import Path

import click

from gramfed.cli import options
from gramfed.cli.options import PATH
from gramfed_core.errors import PlanError, worded


@click.command()
@click.option("--plan", type=PATH, metavar="FILE", help="The question. Without it: enrol, and list earlier ones.")
@click.option("--invite", type=PATH, metavar="FILE", help="Default: the one *.invite in this folder.")
@click.option("--home", type=PATH, metavar="DIR", help="The analyst's key. Default: in the user's data folder.")
@click.option("--out", type=PATH, metavar="DIR", help="Also write the result's files here.")
@options.as_json
@click.option("--batch", metavar="NAME", help="Use this batch of rows. Default: all rows.")
@click.option("--fresh", is_flag=True, help="Ask the sites even if earlier totals hold the answer.")
@click.option("--no-wait", is_flag=True, help="Exit with 75 while it is open. Run it again for the answer.")
@click.option("--fetch", metavar="ID", help="Give the answer to an earlier question.")
@click.option("--cancel", metavar="ID", help="End an open question.")
@click.option("--fingerprint", metavar="TEXT", help="Go on only if the members have this fingerprint.")
@click.option("--address", metavar="HOST:PORT", callback=options.address, help="Dial this, not the invitation's.")
@options.proxy
@options.ca
def ask(
    plan: Path | None,
    invite: Path | None,
    home: Path | None,
    out: Path | None,
    as_json: bool,
    batch: str | None,
    fresh: bool,
    no_wait: bool,
    fetch: str | None,
    cancel: str | None,
    fingerprint: str | None,
    address: str | None,
    proxy: str | None,
    ca: Path | None,
) -> None:
    """Put a question to a consortium, as an analyst.

    Run again while the question is open, it waits for the same one.

    \b
    Example:
      gramfed ask --plan question.toml --invite analyst.invite
    """
    if sum(each is not None for each in (plan, fetch, cancel)) > 1:
        raise click.UsageError("Give one of --plan, --fetch and --cancel.")
    if plan is None and (batch or fresh):
        raise click.UsageError("--batch and --fresh go with --plan.")
    from gramfed.cli import terminal
    from gramfed.operations import asking
    from gramfed.operations.client import ClientOptions
    from gramfed.operations.inputs import plan_table
    from gramfed.operations.result_files import check_folder, save
    from gramfed.operations.site_paths import find_invitation
    from gramfed.render.consortium import question_json, question_parts

    check_folder(out)
    invitation = find_invitation(invite)
    if invitation is None:
        raise PlanError("There is no *.invite in this folder. Put the analyst's invitation here, or use --invite.")
    client = ClientOptions(invitation, home, address=address, proxy=proxy, ca=ca, fingerprint=fingerprint)
    with terminal.narrated() as narrator, asking.analyst_of(client, narrator) as analyst:
        if plan is not None:
            result = asking.ask(analyst, *plan_table(plan), batch, wait=not no_wait, fresh=fresh)
        elif fetch is not None:
            result = analyst.fetch(fetch, wait=not no_wait)
        elif cancel is not None:
            narrator.note(f"The question is {analyst.cancel(cancel)}.")
            return
        else:
            waiting = analyst.waiting()
            if as_json:
                click.echo(
                    json.dumps([question_json(stored, waiting) for stored in analyst.record.questions()], indent=2)
                )
            else:
                terminal.show(question_parts(analyst.record, waiting, is_site=False))
            return
    if out:
        save(result, out)
    terminal.show_result(result, as_json=as_json, saved_in=out)
    terminal.check_models(result)


@click.command()
@options.site_home
@options.as_json
def questions(home: Path | None, as_json: bool) -> None:
    """Show a site's questions, and what each pending one would send.

    \b
    Example:
      gramfed questions
    """
    from gramfed.cli import terminal
    from gramfed.operations.membership import records_in
    from gramfed.render.consortium import question_json, question_parts, site_json

    with records_in(home) as records:
        if as_json:
            found = [
                question_json(stored, {}) | site_json(stored) for record in records for stored in record.questions()
            ]
            click.echo(json.dumps(found, indent=2))
        else:
            terminal.show(part for record in records for part in question_parts(record, {}, is_site=True))


@click.command()
@click.argument("question", metavar="[ID]", required=False)
@options.site_home
@click.option("--fingerprint", metavar="TEXT", help="Accept the members that have this fingerprint.")
def approve(question: str | None, home: Path | None, fingerprint: str | None) -> None:
    """Let this site answer a question, or accept a change of members.

    The site's policy still applies.

    \b
    Example:
      gramfed approve 3f9a1c07b2e4
    """
    if question is None and fingerprint is None:
        raise click.UsageError("Give a question's ID, or --fingerprint.")
    from gramfed.operations import membership
    from gramfed_core.consortium.holds import NO_TRUST, REASONS

    if fingerprint is not None:
        membership.accept(home, fingerprint)
        click.echo("The members are accepted.", err=True)
    if question is not None:
        stored = membership.decide(home, question, approve=True)
        is_held = stored.policy_hold == NO_TRUST
        then = worded(REASONS[NO_TRUST]) if is_held else "The client answers it now, or at its next run."
        click.echo(f"Approved {stored.asked.label}. {then}", err=True)


@click.command()
@click.argument("question", metavar="ID")
@options.site_home
def decline(question: str, home: Path | None) -> None:
    """Turn a question down. The analyst learns that, and no reason.

    \b
    Example:
      gramfed decline 3f9a1c07b2e4
    """
    from gramfed.operations import membership

    stored = membership.decide(home, question, approve=False)
    click.echo(f"Declined {stored.asked.label}. The client says so now, or at its next run.", err=True)
    if stored.has_sent:
        click.echo(
            "But this site's sums have left already. No more will, and a result of those may still come, with this "
            "site's rows in it. `gramfed questions` will show that.",
            err=True,
        )


@click.command()
@options.study_folder
@click.option("--add-site", "sites", metavar="NAME", multiple=True, help="Invite a site.")
@click.option("--add-analyst", "analysts", metavar="NAME", multiple=True, help="Invite an analyst.")
@click.option("--remove", "removed", metavar="NAME", multiple=True, help="End a site's or an analyst's membership.")
def members(folder: Path, sites: tuple[str, ...], analysts: tuple[str, ...], removed: tuple[str, ...]) -> None:
    """Add members to a consortium, or remove them.

    \b
    Example:
      gramfed members --add-site east --remove bob --dir study
    """
    if not (sites or analysts or removed):
        raise click.UsageError("Give --add-site, --add-analyst or --remove. `gramfed status` lists the members.")
    from gramfed.operations.administration import change_members
    from gramfed.render.coordinator_output import CHANGED

    for path in change_members(folder, sites, analysts, removed):
        click.echo(path)
    when = (
        "" if removed else "Send each its invitation, by a safe route. When one has enrolled, and no question is open: "
    )
    click.echo(when + CHANGED + " Open questions are cancelled." * bool(removed), err=True)


@click.command()
@options.study_folder
@click.option("--before", type=click.DateTime(["%Y-%m-%d"]), metavar="DATE", required=True, help="Such as 2030-01-31.")
def archive(folder: Path, before: datetime.datetime) -> None:
    """Pack a consortium's closed questions from before a date.

    Each becomes a zip file, which may be moved away. Stop the coordinator first.

    \b
    Example:
      gramfed archive --before 2030-01-31 --dir study
    """
    from gramfed.operations import administration

    packed = administration.archive(folder, before)
    for path in packed:
        click.echo(path)
    click.echo(f"Questions archived: {len(packed):,}. Members can fetch one while its file stays here.", err=True)
