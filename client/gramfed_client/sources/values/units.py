"""Common laboratory and clinical units: finding one in a column's name, and converting between two."""

import re

from gramfed_core.names import fold

# Each unit's quantity, and its size in that quantity's base unit.
_UNITS = {
    **{unit: ("g/L", size) for unit, size in {"g/L": 1, "g/dL": 10, "mg/dL": 1e-2, "mg/L": 1e-3}.items()},
    **{unit: ("g/L", size) for unit, size in {"µg/dL": 1e-5, "µg/L": 1e-6, "ng/mL": 1e-6, "pg/mL": 1e-9}.items()},
    **{unit: ("mol/L", size) for unit, size in {"mmol/L": 1e-3, "µmol/L": 1e-6, "nmol/L": 1e-9}.items()},
    **{unit: ("kg", size) for unit, size in {"kg": 1, "g": 1e-3, "lb": 0.45359237}.items()},
    **{unit: ("m", size) for unit, size in {"m": 1, "cm": 1e-2, "mm": 1e-3, "inches": 0.0254}.items()},
    **{unit: ("days", size) for unit, size in {"years": 365.25, "months": 30.4375, "weeks": 7, "days": 1}.items()},
    "hours": ("days", 1 / 24),
    "mmHg": ("kPa", 0.133322),
    "kPa": ("kPa", 1),
    "pmol/L": ("mol/L", 1e-12),
    "°C": ("°C", 1),
    "°F": ("°F", 1),
    "%": ("%", 1),
    "mmol/mol": ("mmol/mol", 1),
}
_SPELLINGS = {"lbs": "lb", "pounds": "lb", "in": "inches", "yrs": "years", "year": "years", "mcg/l": "µg/L"}
# Conversions that are no plain factor. Percent and mmol/mol meet only in HbA1c (the NGSP and IFCC scales).
_FORMULAS = {
    ("°F", "°C"): "({} - 32) / 1.8",
    ("°C", "°F"): "{} * 1.8 + 32",
    ("%", "mmol/mol"): "({} - 2.152) / 0.09148",
    ("mmol/mol", "%"): "{} * 0.09148 + 2.152",
}
_GRAMS_PER_MOLE = {
    r"gluc|gluk|\bfpg\b|sugar": 180.16,
    r"chol|\b[lh]dl": 386.65,
    r"trigl": 885.7,
    r"[ck]reat": 113.12,
    r"\bbili": 584.66,
    r"calcium": 40.078,
    r"\buric|\burate": 168.11,
}


def _key(text: str) -> str:
    return re.sub(r"[\s_./]|per", "", fold(text)).replace("μ", "u")


_BY_KEY = {_key(text): unit for text, unit in ({unit: unit for unit in _UNITS} | _SPELLINGS).items()}


def unit_named(text: str) -> str | None:
    """Return the usual spelling of a unit, such as mmol/L for mmol/l, if it is a known one."""
    return _BY_KEY.get(_key(text))


def unit_in(header: str) -> str | None:
    """Return the unit that a header states: in brackets, or as its last words, as in glucose_mg_dl."""
    words = re.split(r"[\s_.,/]+", header.strip())
    # After a number, as in weight_6_months, a unit of time tells when the value was taken.
    endings = ["".join(words[-n:]) for n in (2, 1) if len(words) > n and not words[-n - 1].isdigit()]
    stated = re.findall(r"[(\[](?:in )?([^()\[\]]+)[)\]]", header)
    stated += [ending for ending in endings if ending not in ("g", "m", "in")]
    return next(filter(None, map(unit_named, stated)), None)


def are_rivals(one: str, other: str) -> bool:
    """Say whether two known units differ, and measure the same kind of thing."""
    quantities = {_UNITS[one][0], _UNITS[other][0]}
    if len(quantities) == 1:
        return _UNITS[one] != _UNITS[other]
    return quantities == {"g/L", "mol/L"} or (one, other) in _FORMULAS


def conversion(column: str, local: str, wanted: str, names: str) -> str | None:
    """Return the expression that converts a column between rival units. `names` must tell which substance it is."""
    if (local, wanted) in _FORMULAS:
        return _FORMULAS[local, wanted].format(column)
    (quantity, size), (other, other_size) = _UNITS[local], _UNITS[wanted]
    factor = size / other_size
    if quantity != other:
        words = fold(names).replace("_", " ")
        masses = [mass for pattern, mass in _GRAMS_PER_MOLE.items() if re.search(pattern, words)]
        if len(masses) != 1:
            return None
        factor *= masses[0] if other == "g/L" else 1 / masses[0]
    return f"{column} * {factor:.6g}" if factor > 1 else f"{column} / {1 / factor:.6g}"
