"""The rule on repeated studies: two totals that differ by a few rows, or by a site or two, subtract to them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property

import numpy as np

from gramfed_client.disclosure.objections import Objection
from gramfed_client.disclosure.policy import Policy, key_prefix, line
from gramfed_client.disclosure.stored_variables import Stored
from gramfed_core.array_types import Integers
from gramfed_core.data.lags import source_name
from gramfed_core.engine.transform import IMPLIED
from gramfed_core.frozen import frozen
from gramfed_core.names import fold, listed, quoted
from gramfed_core.protocol import keys
from gramfed_core.settings import toml_list

RULE = "allow_repeat = false"
RISK = "anyone with both results subtracts them and sees those rows or sites"

Counts = Mapping[str, Integers]  # by column, in each bucket
_Place = tuple[str, str | None, int]


@frozen(eq=False)
class Release:
    """One row set of one study, as far as this site keeps track of it."""

    present: Sequence[str]  # the columns that a row had to have
    rows: str  # the row set, in words
    whole: Counts
    within: Mapping[str, Counts] = field(default_factory=dict)  # as `Sketch.within`
    deal: str = ""  # a hash of the bootstrap groups, if there are any
    values: frozenset[str] = frozenset()  # the columns whose sums are more than counts; not stored
    study_id: str = ""
    study: str = ""  # for a message
    # Each site's identity, empty until it is known; no site while the roster is uncertain.
    sites: Mapping[str, str] = field(default_factory=dict)
    variables: Sequence[Stored] = ()  # the numeric ones that were summed
    rounded: Sequence[str] = ()  # the columns of which a few values were; the sketches are of the true values
    was_counted: bool = False  # whether a count round came first, so that some sites may have covered others

    @cached_property
    def name(self) -> bytes:
        """The same at every site that took part."""
        return keys.digest("release", self.study_id, self.rows)[:16]

    @cached_property
    def sketches(self) -> dict[_Place, Integers]:
        """Each with its column, its side (None over all rows) and its `id`, which the ledger's like sketches share."""
        tables = ((None, self.whole), *self.within.items())
        return {(_column(name), side, id(counts)): counts for side, table in tables for name, counts in table.items()}


def _column(name: str) -> str:
    """Of a sketch. A lag holds its column's values, so the two are compared."""
    return fold(source_name(name))


def _changed(now: Integers, then: Integers) -> int:
    """At least how many rows were added, removed or changed."""
    gap = now - then
    return int(max(gap[gap > 0].sum(), -gap[gap < 0].sum()))


def _changes(now: Counts, then: Counts, columns: Iterable[str]) -> dict[str, int]:
    """For each of these columns that both have. Of several that `_column` takes for one, the nearest counts."""
    earlier: dict[str, list[Integers]] = {}
    for name, counts in then.items():
        earlier.setdefault(_column(name), []).append(counts)
    both = (name for name in columns if name in now and _column(name) in earlier)
    return {name: min(_changed(now[name], counts) for counts in earlier[_column(name)]) for name in both}


def alike(past: Iterable[Release]) -> list[list[Release]]:
    """In groups that differ only in their study and its sites. The ledger gives those the same tables."""
    groups: dict[int, list[Release]] = {}
    for then in past:
        groups.setdefault(id(then.whole), []).append(then)
    return list(groups.values())


def near(policy: Policy, releases: Iterable[Release], past: Sequence[Release]) -> list[list[Release]]:
    """Those groups of `alike` that the rules on rows must look at.

    Those rules object only where some column's sketch differs by a few rows. This finds such sketches, and takes
    each once, however many releases hold it.
    """
    groups = alike(past)
    earlier: dict[_Place, Integers] = {}
    for group in groups:
        earlier |= group[0].sketches
    mine = _by_column(item for now in releases for item in now.sketches.items())
    found = {
        place
        for column, sketches in _by_column(earlier.items()).items()
        if column in mine
        for place in _near_places(policy, mine[column], sketches)
    }
    return [group for group in groups if found and not found.isdisjoint(group[0].sketches)]


def _by_column(sketches: Iterable[tuple[_Place, Integers]]) -> dict[tuple[str, int], dict[_Place, Integers]]:
    """And by their number of buckets."""
    found: dict[tuple[str, int], dict[_Place, Integers]] = {}
    for place, counts in sketches:
        found.setdefault((place[0], len(counts)), {})[place] = counts
    return found


def _near_places(policy: Policy, now: Mapping[_Place, Integers], then: Mapping[_Place, Integers]) -> Iterator[_Place]:
    terms, places, table = policy.terms, list(then), np.stack(list(then.values()))
    most, sizes = max(terms.min_rows, terms.min_count, terms.min_cell), table.sum(axis=1)
    for (_, side, _), counts in now.items():
        size = int(counts.sum())
        twins = policy.min_count if size >= policy.min_count else 0  # other sides count only as `_twins`
        close = np.flatnonzero(np.abs(sizes - size) < most)
        changed = (np.abs(table[close] - counts).sum(axis=1) + np.abs(sizes[close] - size)) // 2  # as `_changed`
        is_few = (changed > 0) & (changed < most)
        for row, count in zip(close[is_few].tolist(), changed[is_few].tolist(), strict=True):
            if places[row][1] == side or count < twins:
                yield places[row]


def _shared(policy: Policy, now: Release, then: Release) -> list[str]:
    earlier = set(map(_column, then.whole))
    both = (name for name in now.whole if _column(name) in earlier)
    return [name for name in both if not policy.of_column("allow_repeat", source_name(name))]


def shared_values(policy: Policy, now: Release, then: Release) -> list[str]:
    """Only the entries that both totals hold can be subtracted, and only `min_cell` guards bare counts."""
    return [name for name in _shared(policy, now, then) if name in now.values or policy.min_cell > 1]


def differing(now: Counts, then: Counts, columns: Iterable[str], least: int) -> int:
    """By how many rows two sketches differ.

    Two unrelated batches can by chance have almost the same counts in a column of few values. So such a column counts
    only if no other differs by much, while one of many values counts even if another has changed its unit.
    """
    changed = _changes(now, then, columns)
    telling = [count for name, count in changed.items() if count and np.count_nonzero(now[name]) >= 3 * least]
    # Of a column and its lags, the nearest stands for all.
    nearest = {source_name(name): changed[name] for name in sorted(changed, key=lambda n: -changed[n]) if changed[name]}
    return min(telling) if telling and min(telling) < least else max(nearest.values(), default=0)


def differing_sides(policy: Policy, now: Release, then: Release, sides: Sequence[str]) -> Integers:
    """Over all rows, and then within each of these sides."""
    shared, least = shared_values(policy, now, then), policy.min_count
    within = [differing(now.within.get(side, {}), then.within.get(side, {}), shared, least) for side in sides]
    return np.array([differing(now.whole, then.whole, shared, least), *within], dtype=np.int64)


def _size(counts: Counts) -> int:
    return int(next(iter(counts.values()), np.zeros(0)).sum())


def _twins(policy: Policy, now: Release, then: Release, shared: list[str]) -> Iterator[tuple[str, str]]:
    """Levels that hold nearly the same rows under different names. Small ones could seem to by chance, so they
    must be close in every column, and in two columns unless they have 2k rows."""
    least, sizes = policy.min_count, {side: _size(counts) for side, counts in then.within.items()}
    for side, counts in now.within.items():
        size = _size(counts)
        for other in (other for other in sizes if abs(sizes[other] - size) < least <= size):
            # A side that both studies have is compared with itself, and each study compares its own sides.
            if side in then.within and other in now.within:
                continue
            if (IMPLIED in side and other in now.within) or (IMPLIED in other and side in then.within):
                continue
            apart = differing(counts, then.within[other], shared, least)
            if size < policy.min_rows:
                gaps = [2 * n - abs(sizes[other] - size) for n in _changes(counts, then.within[other], shared).values()]
                apart = max(gaps) if len(gaps) > 1 or (gaps and size >= 2 * least) else 0
            if 0 < apart < least:
                yield side, other


def remedy(now: Release, then: Release, shared: Sequence[str]) -> str:
    """Names the rows that would work."""
    added, dropped = ([name for name in a.present if name not in b.present] for a, b in ((now, then), (then, now)))
    ways = [f"leave {listed(map(quoted, shared))} out of the plan, so that the two studies sum no value in common"]
    if added:
        ways.append(f"fill in the missing values of {listed(map(quoted, added))} here, or leave that out")
    elif dropped:
        ways.insert(0, f"use the earlier rows, with `require = {toml_list(dropped)}` in the plan")
    else:
        ways.insert(0, "use the very rows that were sent then, or a wholly new batch")
    return f"To go on, {'; or '.join(ways)}. `gramfed ledger` shows what was sent."


def relaxed(shared: Sequence[str]) -> tuple[str, ...]:
    names = dict.fromkeys(map(source_name, shared))
    return tuple(line("allow_repeat", True, name) for name in names) if len(names) <= 8 else ("allow_repeat = true",)


def to_rows(policy: Policy, now: Release, then: Release, *, all_rows: bool) -> Iterator[Objection]:
    """Those that only this site's own rows can settle. Unless `all_rows`, the pool may cover the whole difference."""
    shared = shared_values(policy, now, then)
    problems = [
        f"its rows with {side or 'any level'} are those with {other or 'any level'} then, but for a few"
        for side, other in _twins(policy, now, then, shared)
    ]
    if all_rows and 0 < (count := differing(now.whole, then.whole, shared, policy.min_rows)) < policy.min_rows:
        problems = [f"differs from it in only about {count} of this site's rows"]
    for problem in problems[:1]:
        start = f"this study shares columns with {then.study} ({listed(map(quoted, shared), 5)}) and"
        pool = ' With `judge = "pooled"` in the policy, the other sites\' rows could cover the difference.' * all_rows
        yield Objection(RULE, f"{start} {problem}.", remedy(now, then, shared) + pool, relaxed(shared), RISK)


def _others(sites: Mapping[str, str], besides: Mapping[str, str]) -> list[str]:
    """Those that have neither the name nor the identity of any of `besides`."""
    names, identities = set(map(fold, besides)), set(besides.values()) - {""}
    return [name for name, identity in sites.items() if fold(name) not in names and identity not in identities]


def _rekeyed(policy: Policy, now: Release, then: Release) -> dict[str, str]:
    """The sites that kept an earlier site's name, but not its identity. Anyone can take a name."""
    earlier = {
        fold(name): identity for name, identity in then.sites.items() if identity not in ("", *now.sites.values())
    }
    new = {name: identity for name, identity in now.sites.items() if identity and fold(name) in earlier}
    return {name: identity for name, identity in new.items() if not identity.startswith(policy.new_keys)}


def _same_rows(policy: Policy, now: Release, then: Release, shared: list[str]) -> bool:
    same = [name for name, count in _changes(now.whole, then.whole, shared).items() if not count]
    return bool(same) and (same == shared or any(np.count_nonzero(now.whole[n]) >= 3 * policy.min_rows for n in same))


def _to_total(policy: Policy, now: Release, then: Release) -> Objection | None:
    """What the sites and the bootstrap groups would give away if the rows were the same."""
    added, gone, rekeyed = _others(now.sites, then.sites), _others(then.sites, now.sites), _rekeyed(policy, now, then)
    # Until the identities are known, one name more and one less may be a site that was renamed.
    is_known = bool(now.sites) and (all(now.sites.values()) or not (added and gone))
    if now.deal and then.deal and now.deal != then.deal:
        advice = "Use the earlier `groups` or `folds`, `seed` and columns."
        return Objection(RULE, "deals the same rows into other bootstrap groups or folds.", advice, (), RISK)
    if is_known and (0 < len(added + gone) <= 2 or (gone and then.was_counted)):
        advice = "Use the same sites as before, or a wholly new batch. `gramfed ledger` shows what was sent."
        return Objection(RULE, f"differs from it only by {listed(added + gone)}.", advice, (), RISK)
    if rekeyed and len(rekeyed) + len(gone) <= 2:
        return Objection(
            RULE,
            f"{listed(rekeyed)} now has another key, so it may be someone else under that name.",
            "Ask that site to use its earlier home. If it has lost that, compare the fingerprint with it first.",
            (line("new_keys", [*policy.new_keys, *map(key_prefix, rekeyed.values())]),),
            "an impostor with known rows subtracts the two results and sees the real site's sums",
        )
    return None


def can_cover(policy: Policy, now: Release, past: Iterable[Release]) -> bool:
    """Not if these rows, or some of them, were summed before without a present site: that total takes them out."""
    for then in past:
        if _others(now.sites, then.sites):
            gaps = [
                now.whole[name] - then.whole[name] for name in shared_values(policy, now, then) if name in then.whole
            ]
            if any(gap.min() >= 0 or gap.max() <= 0 for gap in gaps):
                return False
    return True


def to_sites(policy: Policy, now: Release, past: Sequence[Release]) -> Iterator[Objection]:
    """For the same rows of this site, in a total over other sites or other bootstrap groups."""
    verdicts: dict[object, Objection | None] = {}
    for then in past:
        if (total := (then.deal, then.was_counted, *then.sites.items())) not in verdicts:
            verdicts[total] = _to_total(policy, now, then)
        if (found := verdicts[total]) and _same_rows(policy, now, then, shared := _shared(policy, now, then)):
            start = f"this study shares columns with {then.study} ({listed(map(quoted, shared), 5)}) and"
            yield replace(found, problem=f"{start} {found.problem}", relaxed=found.relaxed or relaxed(shared))
