"""Every analysis as a case to time: its plan, its rows, the fastest pooled tool's call, and a number that both give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import expit

X = "x1 + x2 + x3 + x4 + x5"
IN_PYTHON = ("pyfixest", "linearmodels")
VISITS = 5  # rows of each person
LEVELS = {
    "arm": ["a", "b"],
    "grade": ["g0", "g1", "g2", "g3"],
    "fold": list(range(1, 11)),
    "region": list(range(1, 9)),
    "state": ["censored", "relapse", "death"],
}
LAMBDAS = [round(0.05 * 0.7**i, 6) for i in range(20)]


def cohort(rows: int, random: np.random.Generator) -> pl.DataFrame:
    """Make people's visits, with an outcome of each kind. Neither a person nor a village spans sites."""
    person = np.arange(rows) // VISITS
    village, visit = person // 4, np.arange(rows) % VISITS
    x = random.normal(size=(rows, 10)) + 0.5 * random.normal(size=(rows, 1))
    level, slope = random.normal(size=(2, person[-1] + 1))[:, person]
    eta = x[:, :5] @ np.r_[0.5, random.normal(0, 0.3, 4)]
    treated = random.random(rows) < expit(0.5 * x[:, 0] - 0.5 * x[:, 1])
    noise = random.normal(size=rows)
    event, end = random.exponential(600 * np.exp(-eta)), random.uniform(100, 1_500, rows)
    columns = {f"x{i + 1}": column for i, column in enumerate(x.T)} | {
        "id": person,
        "visit": visit,
        "village": village,
        "region": village % 8 + 1,
        "fold": random.integers(1, 11, rows),
        "weight": random.uniform(50, 150, rows),
        "treated": treated.astype(int),
        "arm": np.where(treated, "b", "a"),
        "y": eta + level + 0.3 * slope * visit + noise,
        "price": x[:, 5] + x[:, 6] + noise,
        "ill": (random.logistic(size=rows) < eta + level + 0.4 * treated - 0.5).astype(int),
        "count": random.poisson(np.exp(0.5 * eta + 0.5 * level + 0.5)),
        "grade": np.array(LEVELS["grade"])[np.digitize(eta + random.logistic(size=rows), [-1, 0, 1])],
        "days": np.ceil(np.minimum(event, end)).astype(int),
        "died": (event < end).astype(int),
        "state": np.array(LEVELS["state"])[(event < end) * random.integers(1, 3, rows)],
        **{f"lab{i}": np.where(random.random(rows) < 0.2, np.nan, x[:, i]) for i in (1, 2)},
        "site": village % 3,
    }
    return pl.DataFrame(columns).fill_nan(None)


def genes(rows: int, random: np.random.Generator) -> pl.DataFrame:
    """Make 300 people's measurements of `rows` genes, which five factors drive."""
    people = 300
    factors = random.normal(size=(people, 5)) * [5, 4, 3, 2, 1]
    values = 8 + factors @ random.normal(0, 0.2, (5, rows)) + random.normal(size=(people, rows))
    about = {"arm": random.choice(LEVELS["arm"], people), "age": random.integers(20, 80, people)}
    return pl.DataFrame(values, [f"gene{i}" for i in range(rows)]).with_columns(**about, site=np.arange(people) % 3)


@dataclass(frozen=True)
class Case:
    name: str
    plan: dict[str, Any]
    peer: str  # a package of R's, or one of `IN_PYTHON`
    call: str  # the peer's code. The rows are `d`, and its last expression is the number.
    number: str = "models.main.se.1"  # where result.json has that number
    tolerance: float = 1e-3
    sizes: tuple[int, int] = (2_000, 100_000)
    data: Callable[[int, np.random.Generator], pl.DataFrame] = cohort
    when_large: tuple[str, str] | None = None  # another peer and its call, if that is faster at the large size

    def peer_at(self, size: int) -> tuple[str, str]:
        return self.when_large if self.when_large and size == self.sizes[1] else (self.peer, self.call)


def _model(formula: str, **keys: object) -> dict[str, Any]:
    return {"model": [{"name": "main", "formula": formula, **keys}]}


def _se(fit: str, covariance: str = "vcov(fit)", term: str = "'x1'") -> str:
    return f"fit <- {fit}; sqrt(diag(as.matrix({covariance})))[[{term}]]"


def _glmnet(family: str, outcome: str, more: str = "") -> str:
    x = "as.matrix(d[paste0('x', 1:10)])"
    return f"glmnet::cv.glmnet({x}, d${outcome}, family = '{family}', foldid = d$fold{more})$cvm[10]"


_TEN = [f"x{i + 1}" for i in range(10)]
_GENES = "as.matrix(d[startsWith(names(d), 'gene')])"
_FIRST = "models.main.se.0"  # of a model with no intercept
_SPLINE = "y ~ ns(x1, knots = c(-1, 0, 1), Boundary.knots = c(-2, 2)) + x2 + x3"
_PANEL = f"plm::plm(y ~ {X}, d, index = 'id', model = "
_LARGE_PANEL = (
    f"linearmodels.{{}}.from_formula('y ~ {X}{{}}', d.set_index(['id', d.groupby('id').cumcount()]))"
    ".fit().std_errors['x1']"
)

CASES = (
    Case("covariance", {"columns": _TEN}, "stats", "cov(d)[1, 2]", "covariance.0.1"),
    Case("linear", _model(f"y ~ {X}"), "stats", _se(f"lm(y ~ {X}, d)")),
    Case("logistic", _model(f"ill ~ {X}", family="binomial"), "stats", _se(f"glm(ill ~ {X}, binomial, d)")),
    Case("poisson", _model(f"count ~ {X}", family="poisson"), "stats", _se(f"glm(count ~ {X}, poisson, d)")),
    Case(
        "negative-binomial",
        _model(f"count ~ {X}", family="negative-binomial"),
        "MASS",
        _se(f"MASS::glm.nb(count ~ {X}, d)"),
    ),
    Case(
        "ordinal",
        _model(f"grade ~ {X}", family="ordinal"),
        "MASS",
        f"fit <- MASS::polr(grade ~ {X}, d, Hess = TRUE); sqrt(vcov(fit)[1, 1])",
        _FIRST,
    ),
    Case(
        "multinomial",
        _model(f"grade ~ {X}", family="multinomial"),
        "nnet",
        f"logLik(nnet::multinom(grade ~ {X}, d, trace = FALSE))",  # its errors would take far longer than its fit
        "models.main.loglik",
        1e-6,
    ),
    Case(
        "clustered",
        _model(f"y ~ {X}", errors="cluster", cluster="id"),
        "sandwich",
        _se(f"lm(y ~ {X}, d)", "sandwich::vcovCL(fit, d$id, 'HC1')"),
    ),
    Case("splines", _model(_SPLINE), "stats", "library(splines); " + _se(f"lm({_SPLINE}, d)", term="2")),
    Case(
        "fixed-effects",
        _model(f"y ~ {X}", effects="fixed", unit="id"),
        "plm",
        _se(_PANEL + "'within')"),
        _FIRST,
        when_large=("linearmodels", _LARGE_PANEL.format("PanelOLS", " + EntityEffects")),
    ),
    Case(
        "random-effects",
        _model(f"y ~ {X}", effects="random", unit="id"),
        "plm",
        _se(_PANEL + "'random')"),
        when_large=("linearmodels", _LARGE_PANEL.format("RandomEffects", " + 1")),
    ),
    Case(
        "poisson-effects",
        _model(f"count ~ {X}", family="poisson", effects="fixed", unit="id"),
        "pyfixest",
        f"pyfixest.fepois('count ~ {X} | id', d, vcov='iid').coef()['x1']",
        "models.main.coef.0",
    ),
    Case(
        "instruments",
        _model("y ~ price + x1 + x2 | x6 + x7 + x1 + x2"),
        "AER",
        "summary(AER::ivreg(y ~ price + x1 + x2 | x6 + x7 + x1 + x2, data = d), diagnostics = TRUE)$coefficients[2, 2]",
    ),
    Case("random-intercepts", _model(f"y ~ {X} + (1 | id)"), "lme4", _se(f"lme4::lmer(y ~ {X} + (1 | id), d)")),
    Case(
        "random-slopes",
        _model("y ~ x1 + x2 + visit + (1 + visit | id)"),
        "lme4",
        _se("lme4::lmer(y ~ x1 + x2 + visit + (1 + visit | id), d)"),
    ),
    Case(
        "mixed-logistic",
        _model("ill ~ x1 + x2 + (1 | id)", family="binomial"),
        "lme4",
        _se("lme4::glmer(ill ~ x1 + x2 + (1 | id), d, binomial, nAGQ = 25)"),
        sizes=(2_000, 20_000),
    ),
    Case(
        "imputation",
        _model("ill ~ x1 + lab1 + lab2 + x4 + x5", family="binomial", impute=5),
        "mice",
        "copies <- mice::mice(d, 5, method = 'norm', printFlag = FALSE, seed = 1); "
        "summary(mice::pool(with(copies, glm(ill ~ x1 + lab1 + lab2 + x4 + x5, binomial))))$estimate[2]",
        "models.main.coef.1",
        0.05,  # the draws differ
    ),
    Case(
        "lasso",
        _model(f"y ~ {' + '.join(_TEN)}", penalty="lasso", folds="fold"),
        "glmnet",
        _glmnet("gaussian", "y"),
        "models.main.penalty.mse.9",
    ),
    Case(
        "penalised-logistic",
        _model(f"ill ~ {' + '.join(_TEN)}", family="binomial", penalty="lasso", folds="fold", lambdas=LAMBDAS),
        "glmnet",
        _glmnet("binomial", "ill", f", lambda = c({str(LAMBDAS)[1:-1]})"),
        "models.main.penalty.mse.9",
    ),
    Case(
        "bootstrap",
        {"columns": ["x1", "x2", "x3"], "bootstrap": {"replicates": 500}},
        "boot",
        "x <- as.matrix(d); quantile(boot::boot(x, function(x, i) cov(x[i, ]), 500)$t[, 1], 0.975)",
        "bootstrap.covariance_ci.0.0.1",
        0.05,  # the draws differ, and a study draws groups of rows
    ),
    Case(
        "table",
        {"table": [{"name": "main", "columns": _TEN[:5], "by": "arm"}]},
        "data.table",
        "d <- data.table::setDT(d); describe <- function(x) c(mean(x), sd(x), quantile(x, 1:3 / 4)); "
        "d[, lapply(.SD, describe), by = arm]; d[, lapply(.SD, describe), .SDcols = !'arm']$x1[4]",
        "tables.main.columns.x1.median.2",
    ),
    Case(
        "curves",
        {"curve": [{"name": "main", "formula": "Surv(days, died) ~ arm"}]},
        "survival",
        "library(survival); survfit(Surv(days, died) ~ arm, d); survdiff(Surv(days, died) ~ arm, d)$chisq",
        "curves.main.logrank.chisq",
    ),
    Case(
        "cox",
        _model(f"Surv(days, died) ~ {X}"),
        "survival",
        "library(survival); " + _se(f"coxph(Surv(days, died) ~ {X}, d); cox.zph(fit)"),
        _FIRST,
        0.01,  # a baseline that the sites share is fitted by intervals
    ),
    Case(
        "fine-gray",
        _model(f"Surv(days, state) ~ {X}", cause="relapse"),
        "cmprsk",
        "sqrt(cmprsk::crr(d$days, d$state, d[paste0('x', 1:5)], failcode = 'relapse', cencode = 'censored')$var[1, 1])",
        _FIRST,
        0.01,
        (2_000, 5_000),  # crr's time grows with the square of the rows
    ),
    Case(
        "propensity-weights",
        {
            "derive": {"inverse": "ifelse(treated == 1, 1 / predict(score), 1 / (1 - predict(score)))"},
            "model": [
                {"name": "main", "formula": "y ~ treated", "weights": "inverse"},
                {"name": "score", "formula": f"treated ~ {X}", "family": "binomial"},
            ],
        },
        "sandwich",
        f"p <- fitted(glm(treated ~ {X}, binomial, d)); d$w <- ifelse(d$treated == 1, 1 / p, 1 / (1 - p)); "
        + _se("lm(y ~ treated, d, weights = w)", "sandwich::sandwich(fit)", "2"),
    ),
    Case(
        "margins",
        _model(f"ill ~ treated + {X}", family="binomial", exposure="treated", margins=True),
        "stats",
        f"fit <- glm(ill ~ treated + {X}, binomial, d); x <- model.matrix(fit); "
        "slope <- function(level) { x[, 2] <- level; colMeans(x * dlogis(drop(x %*% coef(fit)))) }; "
        "change <- slope(1) - slope(0); sqrt(change %*% vcov(fit) %*% change)",
        "models.main.margins.difference_se.1",
    ),
    Case(
        "survey",
        _model(f"ill ~ {X}", family="binomial")
        | {"survey": {"weights": "weight", "strata": "region", "psu": "village"}},
        "survey",
        "design <- survey::svydesign(~village, strata = ~region, weights = ~weight, data = d); "
        + _se(f"survey::svyglm(ill ~ {X}, design, family = quasibinomial)"),
    ),
    Case(
        "components",
        {"columns": ["gene*"], "components": 3},
        "stats",
        f"prcomp({_GENES})$sdev[1]",
        "pca.sdev.0",
        sizes=(500, 10_000),
        data=genes,
        when_large=("irlba", f"x <- {_GENES}; irlba::irlba(x, 3, center = colMeans(x))$d[1] / sqrt(nrow(x) - 1)"),
    ),
    Case(
        "screen",
        {"screen": [{"name": "main", "outcomes": "gene*", "formula": "~ arm + age", "moderate": True}]},
        "limma",
        f"x <- t({_GENES}); "
        "fit <- limma::eBayes(limma::lmFit(x, model.matrix(~ arm + age, d[c('arm', 'age')]))); "
        "fit$stdev.unscaled[1, 2] * sqrt(fit$s2.post[1])",
        "screens.main.se.0.1",
        sizes=(500, 10_000),
        data=genes,
    ),
)
