"""A model's prediction as the text of an expression, so that a later question can use an earlier fit."""

from collections.abc import Mapping

from gramfed.notebook.fitted import RebuiltModel
from gramfed_core.analyses.prediction import linear_predictor, variables_of, why_no_prediction
from gramfed_core.analyses.results.model import Model
from gramfed_core.arguments import exported, one_of
from gramfed_core.data.syntax import Call, Chain, Literal, Name, Tree, parse_expression
from gramfed_core.data.variable import Variable
from gramfed_core.data.vocabulary import Vocabulary
from gramfed_core.errors import ModelError, PlanError
from gramfed_core.names import quoted

_INVERSE_LINKS = {"identity": "{}", "logit": "1/(1 + exp(-({})))", "log": "exp({})"}
_REMEDY = "Put both models in one plan, and write predict(NAME) there."


@exported
def expression(self: Model, *, scale: str = "response") -> str:
    """Write the prediction as an expression of the sites' columns, for `derive` in a later plan or question."""
    fitted = RebuiltModel(self)
    method, link = fitted.method, fitted.method.family.link
    fitted.require_understood("prediction")
    if obstacle := why_no_prediction(method):
        raise ModelError(f"This model {obstacle}.")
    if one_of("scale", scale, ("response", "link")) == "response" and link not in _INVERSE_LINKS:
        raise ModelError(f'An expression has no inverse of the {link} link, so it takes scale="link" only. {_REMEDY}')
    predictor, variables = linear_predictor(method, self, fitted.named_aliases()), variables_of(method)
    for term, _ in predictor.conditions:
        raise ModelError(f"A row's prediction could depend on {term}. Fit the model again without that. {_REMEDY}")
    texts = [_text(variable, fitted) for variable in variables]

    def factor(place: int, level: int | None) -> str:
        return texts[place] if level is None else f"({texts[place]} == {Literal.of(variables[place].levels[level])})"

    terms = (*predictor.terms, *predictor.offset)
    total = " + ".join("*".join([repr(coef), *(factor(*each) for each in product)]) for coef, product in terms)
    return _INVERSE_LINKS[link if scale == "response" else "identity"].format(total)


def _text(variable: Variable, fitted: RebuiltModel) -> str:
    """Write a variable in the sites' own columns, and refuse one whose text would not give the same values."""
    if variable.plain:
        return str(Name(variable.columns[0]))
    schema, vocabulary = fitted.outline.schema, fitted.outline.catalogue.vocabulary
    derive = {vocabulary.spelled(name): text for name, text in fitted.outline.question.derive.items()}
    try:
        tree = Name(variable.name) if variable.name in derive else parse_expression(variable.name)
        text = f"({_inlined(tree, derive, vocabulary)})"
        again = Vocabulary(schema.levels, schema.columns, {}, schema.dates, frozenset()).variable(
            parse_expression(text)
        )
        if again.expression == variable.expression and variable.levels in ((), again.levels):
            return text
    except PlanError:
        pass
    raise ModelError(f"{quoted(variable.name)} cannot be written out as an expression. {_REMEDY}")


def _inlined(tree: Tree, derive: Mapping[str, str], vocabulary: Vocabulary) -> Tree:
    """Put each derived variable's definition in its place, and I() in place of offset()."""
    if isinstance(tree, Name) and (text := derive.get(vocabulary.known_as(tree.name))):
        return Call("(", (_inlined(parse_expression(text), derive, vocabulary),))
    if isinstance(tree, Name | Literal):
        return tree
    arguments = tuple(_inlined(argument, derive, vocabulary) for argument in tree.arguments)
    if isinstance(tree, Chain):
        return Chain(arguments, tree.operators)
    return Call("I" if tree.function == "offset" else tree.function, arguments, tree.keywords)
