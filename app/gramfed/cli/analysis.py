"""Commands that need no network."""

import os
from pathlib import Path
from typing import Any

import click

from gramfed.cli import options
from gramfed.cli.options import PATH
from gramfed_core.errors import StorageError
from gramfed_core.portable import flag

_out = click.option("--out", type=PATH, metavar="DIR", help="Also write the result's files here.")


@click.command()
@click.option(
    "--data", "files", type=options.DATA, metavar="FILE", multiple=True, required=True, help="One site's data."
)
@click.option("--plan", "plan_path", type=PATH, metavar="FILE", help="Default: the numeric columns that all have.")
@click.option("--policy", type=PATH, metavar="FILE", help="Rehearse a real study in which each site has this policy.")
@click.option("--trust-members", is_flag=True, help="Rehearse a real study in which each site trusts the members.")
@_out
@options.as_json
@options.scheduler
@options.reading
def local(
    files: tuple[str, ...],
    plan_path: Path | None,
    policy: Path | None,
    trust_members: bool,
    out: Path | None,
    as_json: bool,
    scheduler: str | None,
    **reading: Any,
) -> None:
    """Run a study on this machine, each file a site.

    The numbers are those of a real study, with no network, and with no policy unless one is given.

    \b
    Example:
      gramfed local --data north.csv --data south.csv --plan study.toml
    """
    from gramfed.cli import terminal
    from gramfed.operations.local import open_sites, rehearsal_policy, run_plan
    from gramfed.operations.reading import read_options
    from gramfed.operations.result_files import check_folder, save
    from gramfed.operations.sources import scheduled
    from gramfed_core.plan import Plan, read_plan

    check_folder(out)
    plan = read_plan(plan_path) if plan_path else Plan()
    if not (plan_path or as_json) and Path("study.toml").exists():
        click.echo("study.toml is not used. To use it, pass --plan study.toml.", err=True)
    with terminal.narrated() as narrator, scheduled(scheduler):
        sources = open_sites(files, read_options(reading), narrator.progress, remote=bool(scheduler))
        note = (lambda _: None) if as_json else narrator.note
        result = run_plan(sources, plan, note, rehearsal_policy(policy, "members" if trust_members else None, note))
    if out:
        save(result, out)
    terminal.show_result(result, as_json=as_json, saved_in=out)
    if not (out or as_json):
        click.echo("Add --out DIR for the report, the CSV files and result.json.", err=True)
    terminal.check_models(result)


@click.command()
@click.argument("folders", metavar="DIR...", type=PATH, nargs=-1, required=True, callback=options.matching)
@click.option("--formula", help="A linear model on the studies' columns.")
@click.option("--plain", is_flag=True, help="Fit plain least squares, even where the studies' own model is more.")
@_out
@options.as_json
def analyze(folders: tuple[Path, ...], formula: str | None, plain: bool, out: Path | None, as_json: bool) -> None:
    """Add up finished studies and fit a model.

    Each study is a batch of rows that no other holds. No site need be online.

    \b
    Example:
      gramfed analyze january february --formula "sbp ~ age + bmi"
    """
    from gramfed.cli import terminal
    from gramfed.operations import batches
    from gramfed.operations.result_files import check_folder, save

    if out and out.resolve() in [folder.resolve() for folder in folders]:
        raise click.UsageError("--out must not be one of the studies, whose result it would replace.")
    check_folder(out)
    result = batches.analyze(folders, formula, plain=plain)
    if out:
        save(result, out)
    terminal.show_result(result, as_json=as_json, saved_in=out)


@click.command()
@click.argument("result", type=PATH)
@click.option("--data", "files", type=options.DATA, metavar="FILE", multiple=True, required=True, help="The rows.")
@click.option("--out", type=PATH, metavar="FILE", required=True, help="A new CSV file for the scores.")
@click.option("--site", metavar="NAME", help="Whose rows these are, if @site is a term. Default: the file's name.")
@options.reading
def score(result: Path, files: tuple[str, ...], out: Path, site: str | None, **reading: Any) -> None:
    """Apply a result to this site's own rows.

    It writes predictions, residuals or component scores beside each row's --id, and contacts nobody.

    \b
    Example:
      gramfed score results --data local.csv --id patient --out scores.csv
    """
    from gramfed.operations import result_files, scoring
    from gramfed.operations.reading import read_options
    from gramfed_client.sources import Table
    from gramfed_client.sources.locations import shown_name

    table, named = Table(files, read_options(reading)), Path(shown_name(files[0])).name.partition(".")[0]
    scoring.score(result_files.load(result), table, out, site or named, lambda text: click.echo(text, err=True))


@click.command()
@click.argument("file", type=options.DATA)
@click.option("--out", type=PATH, metavar="FILE", help="A new file for the draft. Default: print it.")
@options.reading
def plan(file: str, out: Path | None, **reading: Any) -> None:
    """Draft a plan from a sample file, or check a plan.

    Given a .toml file, it says what that plan needs of the sites and, under [privacy], which ranges are missing.

    \b
    Example:
      gramfed plan sample.csv --out study.toml
    """
    from gramfed.operations.draft import cautions, draft
    from gramfed.operations.reading import read_options
    from gramfed_client.sources import Table
    from gramfed_client.sources.locations import shown_name
    from gramfed_core.need import need_of
    from gramfed_core.plan import parse_plan, read_plan
    from gramfed_core.storage import make_folder, write_atomically

    if file.lower().endswith(".toml"):
        click.echo("\n".join(need_of(read_plan(Path(file)).question).lines()))
        return
    if out and os.path.lexists(out):
        raise StorageError(f"{out} exists already, and the draft would replace it. Remove it, or name another file.")
    profile = Table([file], read_options(reading)).profile()
    text = draft(Path(shown_name(file)).stem, profile).encode()
    if out:
        make_folder(out.parent)
        write_atomically(out, text)
    else:
        click.echo(text, nl=False)
    for line in [*cautions(profile), *need_of(parse_plan(text.decode()).question).lines()]:
        click.echo(line, err=True)
    first = f"The draft is in {out}. Name" if out else "Save this as study.toml, name"
    named = f" {flag('--plan', out)}" if out and out != Path("study.toml") else ""
    click.echo(f"{first} the sites in it, and run: gramfed coordinator{named}", err=True)


@click.command()
@click.option("--dir", "folder", type=PATH, metavar="DIR", help="A new folder to work in. Default: a temporary one.")
@click.option("--consortium", is_flag=True, help="Enrol three sites once, and ask them several questions.")
@click.option("--trial", is_flag=True, help="Run a trial's whole paper: a baseline table, models and survival curves.")
def demo(folder: Path | None, consortium: bool, trial: bool) -> None:
    """Run a whole study on synthetic data.

    A coordinator and three clients run as real processes, over TLS on this machine.

    \b
    Example:
      gramfed demo
    """
    from gramfed.cli import terminal
    from gramfed.operations.demo import run_consortium_demo, run_demo
    from gramfed.operations.result_files import load

    if trial and consortium:
        raise click.UsageError("--trial and --consortium are two demos. Run one at a time.")
    with terminal.narrated() as narrator:
        if consortium:
            run_consortium_demo(folder, narrator, lambda answer: terminal.show_result(load(answer), saved_in=answer))
            narrator.note("For a consortium of your own, start with: gramfed coordinator --consortium")
            return
        study = run_demo(folder, narrator, is_trial=trial)
        narrator.note("")
    terminal.show_result(load(study), saved_in=study)
    if not trial:
        click.echo("For a clinical trial's tables and curves, run: gramfed demo --trial", err=True)
    click.echo("For a study of your own, start with: gramfed plan sample.csv --out study.toml", err=True)


@click.command()
@click.argument("result", type=PATH)
@click.option("--model", "name", metavar="NAME", default="main", help="Default: main.")
@click.option("--against", type=PATH, metavar="DIR", help="Test the likelihood ratio with this result's model.")
@click.option("--data", "file", type=options.DATA, metavar="FILE", help="Predict these rows, in place of a test.")
@click.option("--scale", type=click.Choice(["response", "link"]), default="response", help="Of the predictions.")
@click.option("--se", is_flag=True, help="Add the predictions' standard errors.")
@click.option("--interval", type=click.Choice(["confidence", "prediction"]), help="Add their intervals.")
@click.option("--level", type=float, default=0.95, help="Of the intervals. Default: 0.95.")
def examine(result: Path, name: str, against: Path | None, file: str | None, **predicting: Any) -> None:
    """Test a fitted model's terms, or predict from it, as CSV.

    \b
    Example:
      gramfed examine results --model primary
    """
    from gramfed.notebook import examining

    if against and file:
        raise click.UsageError("Give one of --against and --data.")
    model = examining.model_in(result, name)
    if file:
        table = examining.predictions(model, file, **predicting)
    else:
        table = examining.tests(model, against and examining.model_in(against, name))
    click.echo(table.write_csv(), nl=False)
