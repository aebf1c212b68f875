"""Which method fits a [[model]], and which keys wrap it.

Each class is imported only if a plan needs it, since a small study is mostly start-up.
"""

import functools
import pkgutil
from collections.abc import Callable

from gramfed_core.analyses.families import FAMILIES, Family, ProportionalHazard, family_of
from gramfed_core.analyses.specification import Fitter, Method, Specification, Wrapper
from gramfed_core.data.formula import parse_formula
from gramfed_core.engine.display import with_and
from gramfed_core.errors import PlanError

# A model has one structure at most. With none, its family names the method. With one, the method is here, by the
# family's kind.
STRUCTURES: dict[str, dict[str, str]] = {
    "a random intercept": {"linear": "mixed.linear:LinearMixed", "logistic": "mixed.logistic:LogisticMixed"},
    "a random slope": {"linear": "mixed.slopes:RandomSlopes"},
    'effects = "fixed"': {
        "linear": "panels.fixed_effects:FixedEffects",
        "poisson": "panels.poisson_effects:PoissonEffects",
    },
    'effects = "twoways"': {"linear": "panels.two_ways:TwoWayEffects"},
    'effects = "differences"': {"linear": "panels.differences:FirstDifferences"},
    'effects = "between"': {"linear": "panels.between:BetweenEffects"},
    'effects = "random"': {"linear": "panels.random_effects:RandomEffects"},
    "plm's random effects": {"linear": "panels.random_effects:SizeWeightedEffects"},
}
_WITHOUT_UNITS = "Leave it out, and use errors clustered by the unit. Periods can be a term."

# The keys that add rounds around any method that lists them in its `keys`. Each wraps those above it.
WRAPPERS = {
    "penalty": "penalties.method:Penalised",
    "checks": "checks.method:WithChecks",
    "margins": "effects.margins:WithMargins",
    "heterogeneity": "between_sites.comparison:WithHeterogeneity",
    "each_site": "between_sites.each_site:WithEachSite",
    "impute": "imputation.method:Imputed",
}


def _family(stated: Specification) -> Family:
    is_survival = parse_formula(stated.formula).time is not None
    return ProportionalHazard() if is_survival else family_of(stated.family, stated.link)


def _structures(stated: Specification) -> list[str]:
    is_plm = (stated.effects, stated.random_method) == ("random", "plm")
    formula = parse_formula(stated.formula)
    asked = {
        "a random slope" if formula.slopes else "a random intercept": formula.random,
        "plm's random effects" if is_plm else f'effects = "{stated.effects}"': stated.effects,
    }
    return [name for name, is_asked in asked.items() if is_asked]


def method_of(stated: Specification) -> type[Method]:
    """Return the method that fits a model, or raise `PlanError` if none does."""
    formula = parse_formula(stated.formula)
    if not (formula.terms or formula.intercept):
        fixed: type[Method] = pkgutil.resolve_name(f"{__package__}.checks.fixed_score:FixedScore")
        return fixed
    family, structures = _family(stated), _structures(stated)
    if len(structures) > 1:
        raise PlanError(f"{structures[0]} cannot be combined with {structures[1]}. Keep one of them.")
    if structures and family.kind not in STRUCTURES[structures[0]]:
        adjectives = {family_of(name, None).kind: family_of(name, None).adjective for name in FAMILIES}
        kinds = with_and([adjectives[kind] for kind in STRUCTURES[structures[0]]])
        raise PlanError(f"{structures[0]} is for {kinds} models, not for a {family.adjective} one. {_WITHOUT_UNITS}")
    path = f"{__package__}.{STRUCTURES[structures[0]][family.kind]}" if structures else family.method
    method: type[Method] = pkgutil.resolve_name(path)
    return method


def wrappers_of(stated: Specification) -> list[type[Wrapper]]:
    """Return the wrappers that a model's keys ask for, the innermost first."""
    return [pkgutil.resolve_name(f"{__package__}.{path}") for key, path in WRAPPERS.items() if getattr(stated, key)]


def wrapped(stated: Specification, new_method: Callable[[], Method]) -> Fitter:
    """Return a model's method inside all its wrappers."""
    new_fitter: Callable[[], Fitter] = new_method
    for wrapper in wrappers_of(stated):
        new_fitter = functools.partial(wrapper, new_fitter)
    return new_fitter()
