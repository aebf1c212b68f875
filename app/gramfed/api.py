"""`gramfed.local` and `gramfed.contribute`: running a study from Python. docs/python.md is the reference."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gramfed.garbage import collected_rarely
from gramfed.notebook.results import PublicResult, public_result
from gramfed.operations.inputs import as_plan, as_sites, as_sources
from gramfed.operations.local import open_sites, rehearsal_policy, run_plan
from gramfed.operations.reading import READING, read_options
from gramfed.operations.sources import open_rows
from gramfed.render.progress import Narrator
from gramfed_core.arguments import exported_with, shown
from gramfed_core.errors import ArgumentError

_PathLike = str | os.PathLike[str]


@exported_with(READING)
def local(
    data: object,
    plan: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    *,
    policy: _PathLike | None = None,
    trust: str | None = None,
    **reading: Any,
) -> PublicResult:
    """Run a plan on tables that the caller holds: a list of the sites' data, or a dictionary of it by name.

    A site's data is a path, a table or a list of them. The plan is a path, TOML text, or a dictionary with a
    plan's keys. Given the path of a `policy`, or `trust`, it rehearses a real study in which each site has those.
    `reading` takes the flags that say how to read files.
    """
    checked, options = as_plan(plan), read_options(reading)
    _check_trust("local", trust)
    rules = rehearsal_policy(None if policy is None else Path(policy), trust, logging.getLogger("gramfed").warning)
    names, sites = as_sites(data)
    with collected_rarely():
        return public_result(run_plan(open_sites(sites, options, names=names), checked, _log_objections, rules))


def _check_trust(function: str, trust: object) -> None:
    if trust not in (None, "none", "members"):
        raise ArgumentError(f'{function}(): trust must be "members" or "none", not {shown(trust)}.')


def _log_objections(note: str) -> None:
    """Log why a site refused in a rehearsal, since the result itself does not give the reason."""
    if ": This site" in note:
        logging.getLogger("gramfed").warning(note)


@exported_with(READING)
def contribute(
    data: object,
    invite: _PathLike,
    *,
    home: _PathLike | None = None,
    out: _PathLike | None = None,
    policy: _PathLike | None = None,
    address: str | None = None,
    proxy: str | None = None,
    ca: _PathLike | None = None,
    wait: bool = True,
    fingerprint: str | None = None,
    trust: str | None = None,
    new_rows: bool = False,
    **reading: Any,
) -> PublicResult:
    """Take part in a study, as `gramfed client` does, and return its result.

    `data` is a path, a data frame, an array, a Dask frame or array, or a list of them. With `wait=False` it does
    what it can now and raises `WaitingError`. `trust="members"` and `new_rows` are as --trust-members and
    --new-rows. `reading` takes the flags that say how to read files.
    """
    from gramfed.operations.client import ClientOptions, take_part
    from gramfed_core.invitation import read_invitation

    if not isinstance(fingerprint, str | None):  # it is first used when all sites have joined
        raise ArgumentError(f"contribute(): fingerprint must be text, not {shown(fingerprint)}.")
    _check_trust("contribute", trust)
    options, sources = read_options(reading), as_sources(data)
    at, to, rules, authority = (None if path is None else Path(path) for path in (home, out, policy, ca))
    client = ClientOptions(
        read_invitation(Path(invite)),
        at,
        to,
        rules,
        address,
        proxy,
        wait=wait,
        fingerprint=fingerprint,
        trust=trust,
        new_rows=new_rows,
        ca=authority,
    )
    return public_result(take_part(client, lambda: open_rows(sources, options, None, remote=False), Narrator()))
