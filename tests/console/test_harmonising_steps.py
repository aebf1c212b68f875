"""Units, formulas, remedies as buttons, and the page to sign, with no script and no network."""

import numpy as np
import pytest

from gramfed.operations.participation import Participation
from gramfed_client.policy_file import read_policy
from support.data import HOSPITALS

SITES = 'sites = ["north", "central", "south"]\n'
GLUCOSE = SITES + 'columns = ["age", "glucose"]\n[column]\nglucose = { label = "Glucose", unit = "mmol/L" }'
SAVE_VALUES, SAVE_COLUMNS = "Save, and see what would leave", "Save, and check the values"


def write(path, **columns):
    rows = zip(*columns.values(), strict=True)
    path.write_text("\n".join([",".join(f'"{name}"' for name in columns), *(",".join(map(str, row)) for row in rows)]))
    return path


def columns_page(visitor, invitation, data):
    page = visitor().press("Open the invitation", invitation=invitation).follow("Next")
    return page.press("Use this file", file=data).follow("Next")


def study_in(tmp_path):
    return Participation(*Participation.folders(tmp_path / "north"))


def test_a_button_converts_a_unit_and_a_formula_makes_an_age(visitor, invite, tmp_path):
    born = [f"{1940 + i}-01-15" for i in range(40)]
    glucose = [90.08 + 18.016 * (i * 7 % 5) for i in range(40)]
    data = write(tmp_path / "a.csv", **{"Date of birth": born, "Glucose (mg/dL)": glucose})
    page = columns_page(visitor, invite(GLUCOSE), data).press(SAVE_COLUMNS, {"column:age": "Date of birth"})
    assert page.text.count("needs a decision") == 2 and "holds dates" in page.text and "--" not in page.text
    assert "needs a decision" in page.press(SAVE_VALUES).text
    page.press("Use glucose = glucose / 18.016").follow("Go to “Formulas”")
    formulas = page.form(SAVE_COLUMNS)[1]["derive"]
    page.press(SAVE_COLUMNS, {"derive": formulas.replace("YYYY-MM-DD", "2020-06-01")}).press(SAVE_VALUES)
    assert "Your policy allows" in page.text
    assert "agenumbers04180" in page.text and "glucosenumbers059" in page.text  # none missing, least, greatest


def test_a_conversion_does_not_pass_to_another_column(visitor, invite, tmp_path):
    data = write(tmp_path / "a.csv", **{"age": [50, 60], "Glucose (mg/dL)": [90, 99], "Glucose (mmol/L)": [5, 5.5]})
    page = columns_page(visitor, invite(GLUCOSE), data).press(SAVE_COLUMNS, {"column:glucose": "Glucose (mg/dL)"})
    page.press("Use glucose = glucose / 18.016").go("columns").press(
        SAVE_COLUMNS, {"column:glucose": "Glucose (mmol/L)"}
    )
    assert study_in(tmp_path).options.derive == ()


def test_choices_belong_to_a_file(visitor, invite, tmp_path):
    plan = SITES + '[levels]\nsex = ["female", "male"]\n[[model]]\nformula = "y ~ sex"'
    first, second = (write(tmp_path / name, sex=[1, 2] * 20, y=range(40)) for name in ("a.csv", "b.csv"))
    page = columns_page(visitor, invite(plan), first).press(SAVE_COLUMNS)
    page.press(SAVE_VALUES, {"meaning:q1": "male", "meaning:q2": "female"})
    assert "In sex, “1” means male" in page.go("data").press("Use this file", file=first).text
    assert "reused" not in page.press("Use this file", file=second).text
    assert "2 values need a word" in page.follow("Next").press(SAVE_COLUMNS).text


def test_a_header_with_a_line_break_is_left_out_or_renamed(visitor, invite, tmp_path):
    values = np.random.default_rng(1).integers(1, 90, (3, 40))
    data = write(tmp_path / "a.csv", **dict(zip(["age", "HIV\nload", "Blood\npressure"], values, strict=True)))
    page = columns_page(visitor, invite(SITES), data)
    assert not any("\n" in name for name in page.form(SAVE_COLUMNS)[1])  # a browser would send it as \r\n
    page.press(SAVE_COLUMNS, {"omit:hiv load": "on", "name:blood pressure": "sbp"}).press(SAVE_VALUES)
    assert "sbp (numbers)" in page.text and "HIV" not in page.text
    assert page.go("columns").form(SAVE_COLUMNS)[1]["omit:hiv load"] == "on"


def test_a_refusal_has_a_button_and_the_page_then_states_the_looser_rule(visitor, invite, tmp_path):
    data = write(tmp_path / "a.csv", age=range(20, 60), hiv=[1] + [0] * 39)
    page = visitor().prepare(invite(SITES + 'columns = ["age", "hiv"]'), data)
    assert "Your policy refuses" in page.text and "I approve" not in page.text and "at least" not in page.text
    while "Your policy refuses" in page.text:
        page.press(page.text[page.text.index("Put column.hiv") :].partition(" in the policy")[0] + " in the policy")
    assert read_policy(tmp_path / "north" / "policy.toml").of_column("min_count", "hiv") == 1
    assert "at least 3 (1 for hiv)" in page.text and "loosens min_count for hiv" in page.text


def test_a_study_that_needs_the_other_sites_counts_is_not_plain_green(visitor, invite, tmp_path):
    data = write(tmp_path / "a.csv", age=range(20, 60), hiv=[1] + [0] * 39)
    page = visitor().prepare(invite(SITES + 'columns = ["age", "hiv"]'), data).trust()
    assert "allows this study, on a condition" in page.text and "notice screen good" not in page.response.text


def test_a_page_that_has_changed_is_not_approved(visitor, invite, tmp_path):
    page = visitor().prepare(invite(SITES + 'columns = ["age", "sbp"]'), HOSPITALS / "north.csv")
    (tmp_path / "north" / "policy.toml").write_text("min_count = 1")
    assert "Nothing was approved" in page.press("Approve and join").text and not study_in(tmp_path).choices.decision


@pytest.mark.parametrize(
    ("fields", "key", "value"),
    [
        ({"max_leverage": ".95"}, "max_leverage", 0.95),
        ({"columns": "age, sbp\nblood pressure"}, "columns", ("age", "sbp", "blood pressure")),
        ({"further": "`min_rows = 4`"}, "min_rows", 4),
        ({"further": 'columns = ["a, b"]'}, "columns", ("a, b",)),
    ],
)
def test_the_policys_form_takes_what_people_type(visitor, tmp_path, fields, key, value):
    visitor().follow("Policy").press("Save the policy", fields).press("Save the policy")
    assert getattr(read_policy(tmp_path / "north" / "policy.toml"), key) == value


def test_a_fault_in_further_lines_names_the_line_that_was_typed(visitor):
    assert "(at line 2," in visitor().follow("Policy").press("Save the policy", {"further": "min_rows = 4\nx y"}).text


def test_an_invitation_is_found_in_a_mail_and_a_refused_path_stays(visitor, invite):
    quoted = "".join(f"> {line}" for line in invite().read_text().splitlines(keepends=True))
    page = visitor().press("Open the invitation", {"text": f"Dear Ann,\nhere it is.\n\n{quoted}\nBest, Bob"})
    page.follow("Next").press("Use this path", {"path": "nowhere.csv"})
    assert page.form("Use this path")[1]["path"] == "nowhere.csv" and page.response.status_code == 422
