"""Which questions a site may approve automatically, if it does not trust the members.

A refusal tells the analyst a little about the rows. With expressions or ranges of her own, she could ask for one
threshold after another, and so find a site's greatest value. Such a question waits for an officer.
"""

from gramfed_core.disclosure.protection import outline_before_joining
from gramfed_core.engine.question import Question


def picks_from_codebook(codebook: Question, question: Question) -> bool:
    """Say whether a question only names columns and variables, and defines nothing of its own."""
    tables = ("levels", "codebook", "derive", "subset")
    if any(getattr(question, name) != getattr(codebook, name) for name in tables):
        return False
    if question.dates.keys() - codebook.dates.keys() or any(each.condition for each in question.analyses):
        return False
    outline = outline_before_joining(question)
    derived = {each.expression for each in outline.catalogue.vocabulary.derived.values()}
    return all(each.plain or each.expression in derived for query in outline.queries for each in query.read)
