"""The words that files use for yes and no, for a missing value and for a row of totals."""

import re

from gramfed_core.names import fold, typed_plainly

_YES = "yes y true t checked ja oui sí si sì sim wahr vrai verdadero vero"
_NO = "no n false f unchecked nein nee nej non não falsch faux falso"
_ANSWERS = {"1": True, "0": False, **dict.fromkeys(_YES.split(), True), **dict.fromkeys(_NO.split(), False)}

_SEXES = {
    **dict.fromkeys(("m", "man", "men", "males", "männlich", "homme", "masculin", "masculino", "hombre"), "male"),
    **dict.fromkeys(("f", "woman", "women", "females", "weiblich", "femme", "féminin", "femenino", "mujer"), "female"),
}

_NO_VALUE = re.compile(
    r"[-_*/.?# ]+|-[1-9]|-?(9{2,}[789]?|8{3,}|7{3,})|#.*[!?]|n\.? ?[adrk]\.?|n/[drk]|k\.? ?a\.?|nil|void|blank|empty"
    r"|(system |user )?missing( .*)?|miss|mv|fehlt|fehlend|keine angabe|manquant|no (data|value|answer|response)"
    r"|not (available|done|measured|recorded|reported|stated|asked|answered|ascertained|collected|assessed|tested)"
)
_NO_ANSWER = re.compile(
    r"unk(nown)?|not (known|applicable|sure)|inapplicable|(do not|don'?t) know.*|dk|refus(ed|al).*|declined.*"
    r"|prefer not to .*|skipped|unbekannt|weiss nicht|verweigert|inconnu|ne sait pas|desconocido|no sabe"
)

TOTAL = "total|totals|totaal|totale|totalt|totaux|summe|gesamt|insgesamt|gesamtergebnis|razem|итого|合计|合計"
SUM = "sums?|somme|suma|summa"
MEAN = "means?|averages?|avg|mittelwert|moyenne|promedio"
LABEL = r"\s*(grand |sub-? ?|overall |column |gesamt|zwischen)?({})( général| of all.*| ?\(.*\))? ?:?\s*"
# Labels that mark a summary row whatever its numbers are.
SUMMARY = re.compile(LABEL.format(f"{TOTAL}|{SUM}|{MEAN}|median|std\\.? ?dev\\.?"), re.IGNORECASE)
# Labels that may also be a name or a code, as Max, SD and N are.
_STATISTICS = {
    name: re.compile(LABEL.format(words) + r"=?", re.IGNORECASE)
    for name, words in {
        "min": r"min\.?|minimum|lowest",
        "max": r"max\.?|maximum|highest",
        "sd": r"s\.?d\.?|std\.?|st\.? ?dev(\.?[sp])?\.?|(standard|std\.?) deviation|standardabweichung|écart.type",
        "variance": r"var\.?|variance|varianz",
        "se": r"s\.?e\.?(m\.?)?|(standard|std\.?) err(or|\.)?",
        "count": r"n|count|anzahl|valid n|nobs",
        "quartile": r"q[123]|(25|50|75) ?(%|th percentile)|(1st|3rd) qu.*|(lower|upper) quartile",
        "other": r"range|iqr|mode|cv|skewness|kurtosis|95 ?% ci.*",
    }.items()
}


def statistic_named(label: str) -> str | None:
    return next((name for name, pattern in _STATISTICS.items() if pattern.fullmatch(label)), None)


def is_genotype(text: str) -> bool:
    """Return whether a text is written like AA, Aa or a/a, where letter case carries the meaning."""
    return re.fullmatch(r"([a-z])[/|]?\1", text, re.IGNORECASE) is not None


def answer(text: str) -> bool | None:
    """Return True for a word that means yes, False for one that means no, and otherwise None."""
    return _ANSWERS.get(re.sub(r"^([01])[.,]0+$", r"\1", fold(text)))


def wording(label: str) -> str:
    """Normalise a value label: drop a leading code, and use one word each for yes, no, male and female."""
    text = re.sub(r"^(-?[0-9]+(\. | ?[=:] ?|\) )|\[-?[0-9]+\] ?)(?=.)", "", fold(typed_plainly(label)))
    return _SEXES.get(text) or {True: "yes", False: "no", None: text}[answer(text)]


def says_no_value(text: str) -> bool:
    """Return whether the text is a usual way to leave a cell unfilled, and so hardly a level."""
    return _NO_VALUE.fullmatch(fold(typed_plainly(text))) is not None


def says_no_number(text: str) -> bool:
    """Return whether the text marks an unfilled cell, or is an answer such as "unknown" that may be a level."""
    return says_no_value(text) or _NO_ANSWER.fullmatch(fold(typed_plainly(text))) is not None
