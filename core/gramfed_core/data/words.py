"""An expression in words, for a data officer who does not read R."""

from gramfed_core.data.arguments import matched
from gramfed_core.data.functions import parameters_of
from gramfed_core.data.syntax import Call, Chain, Tree

_OPERATORS = {
    "+": "plus",
    "-": "minus",
    "*": "times",
    "/": "divided by",
    "^": "to the power",
    "%%": "modulo",
    "%/%": "divided without remainder by",
    ":": "to",
    "==": "is",
    "!=": "is not",
    "<": "is below",
    "<=": "is at most",
    ">": "is above",
    ">=": "is at least",
    "%in%": "is one of",
    "&": "and",
    "|": "or",
}
_PREFIXES = {"+": "", "-": "minus ", "!": "not "}
# The arguments that a phrase does not name follow it in brackets.
_PHRASES = {
    "I": "{x}",
    "ifelse": "{yes} if {test}, else {no}",
    "is.na": "{x} is missing",
    "log": "the log of {x}",
    "log2": "the base-2 log of {x}",
    "log10": "the base-10 log of {x}",
    "log1p": "the log of 1 more than {x}",
    "sqrt": "the square root of {x}",
    "exp": "e to the power {x}",
    "expm1": "1 less than e to the power {x}",
    "abs": "the absolute value of {x}",
    "sign": "the sign of {x}",
    "floor": "{x} rounded down",
    "ceiling": "{x} rounded up",
    "trunc": "the whole part of {x}",
    "round": "{x} rounded",
    "pmin": "the least of {rest}",
    "pmax": "the greatest of {rest}",
    "xor": "either {x} or {y} but not both",
    "cut": "{x} in bands with the limits {breaks}",
    **dict.fromkeys(("factor", "as.factor"), "{x} as a category"),
    "relevel": "{x} with the reference level {ref}",
    **dict.fromkeys(("as.numeric", "as.double"), "{x} as a number"),
    "as.integer": "{x} as a whole number",
    "as.character": "{x} as text",
    "as.Date": "the day {x}",
    "lag": "the unit's earlier value of {x}",
    "lead": "the unit's later value of {x}",
    "diff": "the change in {x} since an earlier period",
    "difftime": "the time from {time2} to {time1}",
}


def in_words(tree: Tree) -> str:
    match tree:
        case Chain((first, *others), operators):
            rest = (f" {_OPERATORS[sign]} {_operand(other)}" for sign, other in zip(operators, others, strict=True))
            return _operand(first) + "".join(rest)
        case Call("(", (inside,)):
            return f"({in_words(inside)})"
        case Call("c", items):
            return ", ".join(map(in_words, items))
        case Call(prefix, (inside,)) if prefix in _PREFIXES:
            return _PREFIXES[prefix] + _argument(inside)
        case Call(function) if function in _PHRASES:
            phrase, (trees, listing) = _PHRASES[function], matched(tree, parameters_of(function))
            words = {name: (_operand if function == "ifelse" else _argument)(each) for name, each in trees.items()}
            options = "; ".join(f"{name} {text}" for name, text in words.items() if f"{{{name}}}" not in phrase)
            return phrase.format(**words, rest=", ".join(map(_argument, listing))) + (options and f" ({options})")
    return str(tree)


def _operand(tree: Tree) -> str:
    """Put an operand in words, in brackets where the words alone would not show its end."""
    is_open = isinstance(tree, Call) and tree.function in ("ifelse", "pmin", "pmax")
    return f"({in_words(tree)})" if is_open else in_words(tree)


def _argument(tree: Tree) -> str:
    return f"({in_words(tree)})" if isinstance(tree, Chain) else _operand(tree)
