"""The reference's examples run, its pages miss nothing, and all links hold. test_guide.py runs the guide."""

import dataclasses
import re
import runpy
import shutil
import tomllib

import pytest

import gramfed
from gramfed.cli import gramfed as group
from gramfed_client.policy_file import read_policy
from gramfed_core import plan
from gramfed_core.analyses.registry import ANALYSES, policy_kinds
from gramfed_core.analyses.results import model_families
from gramfed_core.disclosure.policy import Policy
from support.data import HOSPITALS, ROOT
from support.memory import Board, finish, sites_of

SITES = ("north", "central", "south")
METHODS = (
    *("analyses", "effects", "instruments", "many-columns", "missing-data"),
    *("mixed-models", "panels", "survey", "survival", "tables"),
)


def page(name):
    return (ROOT / "docs" / f"{name}.md").read_text()


def blocks(name, language):
    found = re.findall(rf"^```{language}\n(.*?)^```", page(name), re.DOTALL | re.MULTILINE)
    assert found
    return found


@pytest.fixture
def hospitals(tmp_path):
    shutil.copytree(HOSPITALS, tmp_path, dirs_exist_ok=True)


def test_the_plans_run_with_trust_alone(hospitals, tmp_path):
    for number, text in enumerate(blocks("plan", "toml")):
        keys = {key: value for key, value in tomllib.loads(text).items() if key != "sites"}
        sites = sites_of(SITES, tmp_path / str(number), lambda i: tmp_path / f"{SITES[i]}.csv", trust="members")
        result = finish(Board(SITES, **keys), sites)[0]
        assert result.n == 1_380 and not result.failed and (result.models or result.bootstrap)


def test_the_policies_are_valid_and_the_first_is_the_default(tmp_path):
    policies = []
    for text in blocks("policy", "toml"):
        (tmp_path / "policy.toml").write_text(text)
        policies.append(read_policy(tmp_path / "policy.toml"))
    assert policies[0] == Policy()


@pytest.mark.parametrize(
    ("script", "words"),
    [("clinical", "readmission 2.1"), ("panel", "fixed   slope 0.5"), ("streaming", "3500, slope 2.0")],
)
def test_the_example_scripts(script, words, capsys):
    runpy.run_path(str(ROOT / "examples" / f"{script}.py"))
    assert words in capsys.readouterr().out


def test_the_security_page_is_short():
    assert len(page("security").split()) < 1_200


def documented(text):
    """The names that a page sets as code: whole words in backticks, flags, and keys or tables in TOML."""
    fenced = "\n".join(re.findall(r"^ *```\w+\n(.*?)^ *```", text, re.DOTALL | re.MULTILINE))
    spans = re.findall(r"`([^`\n]+)`", text.replace("```", ""))
    leading = {re.match(r"\[*(?:gramfed\.)?([\w-]*)", span)[1] for span in spans}
    flags = set(re.findall(r"(?<![\w-])--?[a-z][\w-]*", " ".join(spans)))
    return leading | flags | set(re.findall(r"^\[*(\w+)(?: =|[\].])", fenced, re.MULTILINE))


def test_a_word_in_prose_or_inside_another_name_documents_nothing():
    text = "The unit of `min_rows` and `--no-wait`.\n```toml\nseed = 1  # the cluster\n```\n"
    assert {"min_rows", "--no-wait", "seed"} <= documented(text)
    assert not {"unit", "rows", "--no", "cluster"} & documented(text)


def test_the_reference_pages_name_everything():
    flags = {flag for command in group.commands.values() for p in command.params for flag in p.opts if flag[0] == "-"}
    families = [kind for kind in vars(model_families).values() if dataclasses.is_dataclass(kind)]
    kinds = [gramfed.Result, *(kind for kind in families if issubclass(kind, model_families.Model))]
    fields = [field for kind in kinds for field in dataclasses.fields(kind)]
    expected = {
        "commands": flags - documented(page("files").partition("## Flags")[2].partition("\n## ")[0]),
        "plan": {*plan.keys(), *(key for entry in ANALYSES for key in entry.kind.plan_keys())},
        "policy": {*vars(Policy()), *policy_kinds()},
        "python": gramfed.__all__,
        "results": {field.name for field in fields if "json" not in field.metadata},
    }
    texts = {name: page(name) for name in expected}
    texts["plan"] += "".join(map(page, METHODS))  # a key that belongs to one method is on that method's page
    assert [(name, word) for name, words in expected.items() for word in set(words) - documented(texts[name])] == []
    assert set(re.findall(r"^## gramfed (.*)", page("commands"), re.MULTILINE)) == set(group.commands)


@pytest.mark.parametrize(
    "path",
    [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md")), ROOT / "examples" / "README.md"],
    ids=lambda path: str(path.relative_to(ROOT)),
)
def test_links_lead_somewhere(path):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
        target = path.parent / file if file else path
        assert target.exists(), file
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
