"""A study on one machine: each table is a site, and their moments are added with no masks."""

import operator
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gramfed.operations.sources import SiteSources, open_rows, refuse_repeats
from gramfed_client.offer import offer_of, selected_columns, with_block, with_selected
from gramfed_client.row_source import LocalSource, RowSource
from gramfed_client.site_data import SiteData, takes_several_passes
from gramfed_client.sources import ReadOptions, Table
from gramfed_client.sources.locations import shown_name
from gramfed_core.agreement import agree
from gramfed_core.analyses.groups import common_label_warnings
from gramfed_core.disclosure.policy import Policy, Strictest
from gramfed_core.engine.driver import Driver, Totals
from gramfed_core.engine.evaluation import Evaluator, Faults
from gramfed_core.engine.outline import Outline
from gramfed_core.engine.query import Query
from gramfed_core.engine.site_totals import SiteTotals
from gramfed_core.moments.arrays import is_dask
from gramfed_core.names import printable
from gramfed_core.outcome import result_of
from gramfed_core.plan import Plan, plan_text
from gramfed_core.protocol.roster import Roster
from gramfed_core.result import Result

_CLUSTER_SITES = 32  # the most sites that work at once on a Dask cluster

_Run = tuple[Driver, dict[str, SiteData], Callable[[], Totals]]  # the last gives the next round's totals


def _site_names(sources: Sequence[object]) -> list[str]:
    paths = [Path(shown_name(s) if isinstance(s, str | os.PathLike) else f"site{i}") for i, s in enumerate(sources, 1)]
    stems = [path.name.removesuffix(".gz").rsplit(".", 1)[0] for path in paths]
    names = [printable(stem if stems.count(stem) == 1 else str(path)) for stem, path in zip(stems, paths, strict=True)]
    # Databases on two servers may have one name, and the folder . has none.
    return [name if name and names.count(name) == 1 else f"{name or 'site'}{i}" for i, name in enumerate(names, 1)]


def open_sites(
    sources: Sequence[object],
    options: ReadOptions,
    progress: Callable[[float], None] | None = None,
    *,
    remote: bool = False,
    names: Sequence[str] = (),
) -> dict[str, RowSource]:
    """Open each source as one site's rows, by the site's name. A source is a path, a table or `SiteSources`."""
    sites = [source if isinstance(source, SiteSources) else [source] for source in sources]
    names, sources = names or _site_names(sources), [source for site in sites for source in site]
    site_rows: list[RowSource]
    if remote or any(map(is_dask, sources)):
        refuse_repeats(sources, options)
        site_rows = [open_rows(site, options, progress, remote=remote) for site in sites]
    else:
        site_rows = [LocalSource(table, progress) for table in Table(sources, options).apart(list(map(len, sites)))]
    return dict(zip(names, site_rows, strict=True))


def rehearsal_policy(path: Path | None, trust: str | None, note: Callable[[str], None]) -> Policy | None:
    """Return every site's policy in a local rehearsal. With no file and no word on trust, no rule applies."""
    if path is None and trust is None:
        return None
    from gramfed.operations.site_paths import with_trust
    from gramfed_client.policy_file import read_policy

    return with_trust(Policy() if path is None else read_policy(path), trust, note)


def run_plan(
    site_rows: Mapping[str, RowSource], plan: Plan, note: Callable[[str], None], policy: Policy | None = None
) -> Result:
    """Run a plan on the sites' rows. Given a policy, rehearse a study in which each site has it and an empty ledger."""
    question = plan.question
    if question.privacy:
        from gramfed.operations.noisy_local import rehearse_with_noise

        return rehearse_with_noise(site_rows, plan, note, policy)
    offers = {name: offer_of(rows, question) for name, rows in site_rows.items() if question.is_open}
    if policy is not None:
        offers = {
            site: {name: kind for name, kind in offer.items() if policy.allows(name)} for site, offer in offers.items()
        }
    selected = {name: selected_columns(rows, question, policy) for name, rows in site_rows.items()}
    agreement = agree(question, {name: with_selected(offers.get(name, {}), own) for name, own in selected.items()})
    stated = Plan(Roster(tuple(site_rows), len(site_rows)), agreement.question)
    if policy is None:
        driver, data, each_round = _unguarded(site_rows, stated, selected)
    else:
        from gramfed.operations.rehearsal import rehearsed

        driver, data, each_round = rehearsed(site_rows, stated, selected, policy, note)
    while driver.size:
        totals = each_round()
        if not driver.rounds_done:
            units = agree(agreement.question, {name: site.stats.kinds for name, site in data.items()})
            agreement = replace(agreement, dates=units.dates)
            agreement = agreement.comparing({name: site.stats.codings for name, site in data.items()})
            for site in data.values():
                driver.outline.check_dates(site.stats.kinds)
                note(site.summary())
        driver.advance(totals)
    notes = list(dict.fromkeys(note for site in data.values() for note in site.stats.notes))
    checked = driver.outline.schema.hashed  # a survey finds any unit that spans sites, and its strata may reuse labels
    notes += common_label_warnings(
        [{name: seen for name, seen in site.stats.labels.items() if name not in checked} for site in data.values()]
    )
    about = {"sites": stated.roster.sites, "plan": plan_text(stated)}
    return result_of(driver, agreement, "", notes, strictest=Strictest([policy] if policy else []), **about)


def _unguarded(site_rows: Mapping[str, RowSource], plan: Plan, selected: Mapping[str, Sequence[str]]) -> _Run:
    """Prepare a run that adds the sites' moments directly, with no disclosure control."""
    outline = Outline(question := plan.question)
    outline.check_size(1)
    driver = Driver(outline)
    for rows in site_rows.values() if takes_several_passes(outline) else ():
        rows.keep(None)
    data = {
        name: SiteData(rows, with_block(outline.schema, question, selected[name]), question, watched=False, site=name)
        for name, rows in site_rows.items()
    }
    sites = [Evaluator(site, plan.question.precision) for site in data.values()]

    def site_totals(site: Evaluator) -> tuple[list[SiteTotals], dict[Query, str]]:
        def summed(faults: Faults) -> tuple[list[SiteTotals], dict[Query, str]]:
            spoilt = {query: cause for analysis, cause in faults.items() for query in driver.queries_of(analysis)}
            checks = driver.later_row_checks(but=faults) if driver.rounds_done else outline.row_checks()
            return site.totals([query for query in driver.queries if query not in spoilt], *checks)[0], spoilt

        return site.despite_faults(driver, summed)

    def each_round() -> Totals:
        parts: dict[Query, list[Any]] = {}
        declined: dict[Query, str] = {}
        with ThreadPoolExecutor(_CLUSTER_SITES) as pool:
            each = map if isinstance(next(iter(site_rows.values())), LocalSource) else pool.map
            for summed, spoilt in each(site_totals, sites):
                for totals in summed:
                    known, more = parts.get(totals.query), totals.parts
                    parts[totals.query] = more if known is None else list(map(operator.add, known, more))
                declined |= spoilt | {totals.query: totals.declined for totals in summed if totals.declined}
        counts = np.sum([site.flow() for site in data.values()], axis=0)
        return Totals(parts, driver.site_counts(counts), declined)

    return driver, data, each_round
