"""The two parts of y ~ x + w | z + w, as R's ivreg reads them: the regressors, and then all instruments."""

from dataclasses import replace

from gramfed_core.data.syntax import Call, Chain, Tree
from gramfed_core.errors import PlanError


def _with(tree: Tree, dot: Tree, meant: Tree) -> Tree:
    if isinstance(tree, Chain) or (isinstance(tree, Call) and tree.function == "("):
        return replace(tree, arguments=tuple(_with(each, dot, meant) for each in tree.arguments))
    return meant if tree == dot else tree


def split_instruments(right: Tree, dot: Tree) -> tuple[Tree, Tree | None]:
    """Split a right side into regressors and any instruments. Among the instruments, `dot` means the regressors."""
    if not isinstance(right, Chain) or right.operators[0] != "|":
        return right, None
    if len(right.arguments) > 2:
        raise PlanError(
            'a formula takes one "|". Write all regressors before it, and after it the instruments with the exogenous '
            "regressors: y ~ x + w | z + w. Fixed effects go under `effects` and `unit`."
        )
    regressors, instruments = right.arguments
    return regressors, _with(instruments, dot, Call("(", (regressors,)))
