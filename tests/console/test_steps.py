"""A site's steps up to its decision, with no script and no network."""

import contextlib
import sqlite3

import openpyxl
import pytest

from gramfed.operations.matching import PlanColumn, suggest_columns, suggest_meaning
from gramfed.operations.participation import APPROVED, Participation
from gramfed.operations.reading import read_options, save_settings
from gramfed.operations.site_paths import find_policy
from gramfed_client.home import default_home
from gramfed_client.policy_file import read_policy
from gramfed_client.sources import ReadOptions, Table
from gramfed_client.sources.read_stats import Finding
from gramfed_core.data.codebook import ColumnSpec
from gramfed_core.disclosure.policy import Policy
from support.console import PLAN, workbook
from support.data import HOSPITALS

SITES = 'sites = ["north", "central", "south"]\n'
FAULTY = """age,bmi,sbp,smoking,readmitted
61,27.5,140,never,no
7,2O.5,135,sometimes,yes
55,24.0,<90,former,no
48,2O.5,128,current,yes
"""
SAVE_VALUES, SAVE_COLUMNS = "Save, and see what would leave", "Save, and check the values"


def opened(visitor, invitation, data):
    return (
        visitor().press("Open the invitation", invitation=invitation).follow("Next").press("Use this file", file=data)
    )


def test_the_suggestions_are_enough_and_the_command_line_takes_the_settings(visitor, invite, cli, tmp_path):
    workbook(tmp_path / "clinic.xlsx")
    page = visitor().prepare(invite(), tmp_path / "clinic.xlsx").trust()
    used = "401 of 420 rows used"
    assert "Your policy allows this study" in page.text and used in page.text and "--" not in page.text
    [settings] = tmp_path.glob("north/console/*/settings.toml")
    assert (
        used
        in cli(
            "client",
            "--dry-run",
            "--trust-members",
            "--invite",
            invite(),
            "--data",
            "clinic.xlsx",
            "--settings",
            settings,
        ).out
    )
    assert used in visitor().follow("Continue").text  # in a console that was started anew


def test_all_problems_come_together_with_their_rows(visitor, invite, cli, tmp_path):
    (tmp_path / "faulty.csv").write_text(FAULTY)
    page = opened(visitor, invite(), tmp_path / "faulty.csv").follow("Next").press(SAVE_COLUMNS)
    for words in ("“7” in age 1 row (faulty.csv, line 3)", "2 rows (faulty.csv, line 3, 5)", "“<90”", "“sometimes”"):
        assert words in page.text
    assert "would bias the result" in page.text and "--" not in page.text
    assert "4 values need a word" in page.press(SAVE_VALUES).text
    assert "Check the values" in page.client.post(page.response.url.join("review"), data={"do": "approve"}).text
    told = cli("client", "--dry-run", "--invite", invite(), "--data", "faulty.csv", status=1).err
    assert all(told.count(f'"{text}" is') == 1 for text in ("7", "2O.5", "<90", "sometimes"))


def test_yes_and_no_become_a_flag_and_a_code_may_be_real(visitor, invite, tmp_path):
    rows = [f"{20 + i},{-9 if i == 3 else ('Yes', 'No')[i % 2]},{999 if i == 5 else i}" for i in range(40)]
    (tmp_path / "flags.csv").write_text("\n".join(["Age,Died?,cost", *rows]))
    invitation = invite(SITES + 'columns = ["age", "died", "cost"]')
    page = opened(visitor, invitation, tmp_path / "flags.csv").follow("Next").press(SAVE_COLUMNS)
    assert "4 values need a word" in page.text and "[levels]" not in page.text
    page.press(SAVE_VALUES, {"meaning:q4": "999"})
    assert "39 of 40 rows used" in page.text
    [folder] = Participation.folders(tmp_path / "north")
    recodes = {("died", "Yes", "1"), ("died", "No", "0"), ("died", "-9", "NA"), ("cost", "999", "999")}
    assert set(Participation(folder).options.recode) == recodes
    page.go("values").press(SAVE_VALUES, {"meaning:e1": ""})
    assert "1 value needs a word" in page.text


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("x,arm\n1,a\n2,b\n4,a\n7,Total\n", "summary row, delete it"),
        ("x,arm\n01/02/2024,a\n03/02/2024,b\n", "Set “Order of dates” to dmy"),
        ("x,x,arm\n1,2,a\n3,4,b\n", "Rename or delete all but one"),
    ],
)
def test_a_fault_of_the_file_is_not_offered_as_a_missing_value(visitor, invite, tmp_path, content, words):
    (tmp_path / "odd.csv").write_text(content)
    invitation = invite(SITES + '[levels]\narm = ["a", "b"]\n[[model]]\nformula = "x ~ arm"')
    page = opened(visitor, invitation, tmp_path / "odd.csv").follow("Next").press(SAVE_COLUMNS)
    assert page.text.count(words) == 1 and not any(key.startswith("meaning:q") for key in page.form(SAVE_VALUES)[1])


def test_a_workbook_with_two_tables_asks_for_its_sheet(visitor, invite, tmp_path):
    book = openpyxl.Workbook()
    for sheet in (book.active, book.create_sheet("Patients")):
        for row in (["age", sheet.title], [61, 1], [55, 2]):
            sheet.append(row)
    book.save(tmp_path / "two.xlsx")
    page = opened(visitor, invite(), tmp_path / "two.xlsx")
    assert 'sheet "Patients"' in page.press("Set “Sheet” to Patients").text
    assert "The study cannot do without" in page.follow("Next").press(SAVE_COLUMNS).text
    assert (
        "is chosen for"
        in page.press(
            SAVE_COLUMNS,
            {"column:sbp": "age", "column:bmi": "age", "column:smoking": "age", "column:readmitted": "age"},
        ).text
    )


def test_a_plan_that_names_no_columns_lets_a_site_leave_some_out(visitor, invite):
    page = opened(visitor, invite(SITES), HOSPITALS / "north.csv").follow("Next")
    page.press(SAVE_COLUMNS, {"omit:ldl": "on", "name:egfr": "kidney"}).press(SAVE_VALUES)
    assert "kidney (numbers)" in page.text and "ldl" not in page.text


def test_a_refused_column_has_a_link_to_leave_it_out_and_no_flag(visitor, invite, tmp_path):
    header, first, *others = (HOSPITALS / "north.csv").read_text().splitlines()
    (tmp_path / "rare.csv").write_text("\n".join([f"{header},pilot", f"{first},1", *(f"{row},0" for row in others)]))
    page = opened(visitor, invite(SITES), tmp_path / "rare.csv").follow("Next").press(SAVE_COLUMNS).press(SAVE_VALUES)
    assert "Your policy refuses" in page.text and "--" not in page.text
    page.follow("Go to “Columns”").press(SAVE_COLUMNS, {"omit:pilot": "on"}).press(SAVE_VALUES)
    assert "Your policy allows this study" in page.text


def test_other_data_or_another_plan_is_not_approved(visitor, invite, tmp_path):
    page = visitor().prepare(invite(), HOSPITALS / "north.csv")
    study = Participation(*Participation.folders(tmp_path / "north"))
    study.choose(decision=APPROVED)
    other = Participation.open(invite(PLAN.replace("age + sbp", "age")).read_bytes(), "", tmp_path / "north")
    assert not other.choices.decision
    page.go("values").press(SAVE_VALUES)
    assert study.choices.decision == APPROVED
    page.go("data").press("Use this file", file=HOSPITALS / "south.csv")
    assert not study.choices.decision and [path.name for path in study.folder.glob("data/*")] == ["south.csv"]


def test_one_tick_gives_trust_which_the_page_to_sign_shows_and_a_change_voids_the_approval(visitor, invite, tmp_path):
    invitation = invite()
    assert "needs trusted members" in visitor().press("Open the invitation", invitation=invitation).text
    page = visitor().prepare(invitation, HOSPITALS / "north.csv")
    assert "Your policy refuses" in page.text and "--trust-members" not in page.text and "I approve" not in page.text
    assert "Approve and join" not in page.text
    assert "Nothing was approved" in page.client.post(page.response.url, data={"do": "approve"}).text
    assert "an agreement binds every reader" in page.trust().text and "I approve" in page.text
    study = Participation(*Participation.folders(tmp_path / "north"))
    assert study.client().trust == "members" and not (study.home / "policy.toml").exists()
    study.choose(decision=APPROVED)
    page.client.post(str(page.response.url), data={"id": ""})
    assert not study.choices.decision and study.client().trust is None


def test_a_policy_with_a_pooled_judge_is_shown_as_it_acts(visitor, tmp_path):
    page = visitor().follow("Policy").press("Save the policy")
    (tmp_path / "north" / "policy.toml").write_text('judge = "pooled"')
    assert page.go("policy").form("Save the policy")[1]["judge"] == "mixed"
    page.press("Save the policy", {"trust": "members"})
    assert read_policy(tmp_path / "north" / "policy.toml") == Policy(trust="members")


def test_a_database_is_read_by_its_table(visitor, invite, tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "clinic.db")) as db:
        db.executescript("CREATE TABLE visits (age, sbp); INSERT INTO visits VALUES (61, 4711)")
    page = visitor().press("Open the invitation", invitation=invite()).follow("Next")
    assert "visits" in page.press("Use this database", {"url": "clinic.db"}).text
    assert "4711" in page.press("Set “Table or view” to visits").text
    page.press("Use this database", {"url": "postgresql://reader:hunter2@localhost/clinic"})
    assert "may not hold a password" in page.text and "hunter2" not in page.response.text


def test_the_policys_form_keeps_every_rule_and_refuses_a_wrong_one(visitor, tmp_path):
    path, page = tmp_path / "north" / "policy.toml", visitor()
    assert set(page.follow("Policy").form("Save the policy")[1]) >= set(vars(Policy())) - {"new_keys", "column"}
    page.press("Save the policy")
    assert read_policy(path) == Policy()
    text = '# ours\nanalyses = []\ncolumns = ["a b", "c"]\nallow_site_means = false\nnew_keys = ["0123456789abcdef"]\n'
    path.write_text(text + "max_leverage = 0.00001\n[column.hiv]\nmin_count = 10\n")
    before = read_policy(path)
    assert "policy is saved" in page.go("policy").press("Save the policy").text and read_policy(path) == before
    assert "# ours" in path.with_name("policy.previous.toml").read_text()
    for wrong, words in (
        ({"min_rows": "ten"}, "needs a number"),
        ({"approve": "auto", "columns": ""}, "needs columns"),
    ):
        assert words in page.go("policy").press("Save the policy", wrong).text and read_policy(path) == before


def test_an_edited_policy_holds_under_any_name_that_a_coordinator_chooses(visitor, invite):
    page = visitor(home=None).press("Open the invitation", invitation=invite()).go("/").follow("Policy")
    page.press("Save the policy", {"min_count": "7"})
    assert find_policy(None, default_home("another"), print)[0].min_count == 7


def test_settings_come_back_as_they_were_saved(tmp_path):
    recodes = (('a "b".c', "<=5", "5"), ("sex", "W", "female"))
    options = ReadOptions(header_line=3, row_names=False, missing=("-9",), rename=(("Größe", "h"),), recode=recodes)
    save_settings(options, tmp_path / "site.toml")
    assert read_options({"settings": tmp_path / "site.toml"}) == options


def test_a_column_is_suggested_by_its_name_or_its_values_and_never_twice():
    table = {"Geschlecht": ["M", "F"], "Stage": [1, 2], "Q7": ["Placebo", "Active"], "DiastolicBP": [80, 70]}
    levels = {"sex": ("female", "male"), "arm": ("placebo", "active"), "age": (), "sbp": (), "dbp": ()}
    wanted = [PlanColumn(name, ColumnSpec(), each, "numbers", True) for name, each in levels.items()]
    found = suggest_columns(wanted, Table([table]).profile(), {})
    assert found == {"sex": "Geschlecht", "arm": "Q7", "dbp": "DiastolicBP"}


@pytest.mark.parametrize(
    ("text", "levels", "meaning"),
    [
        ("F", "female male", "female"),
        ("2", "female male", ""),
        ("M", "mild moderate", ""),
        ("Placbo", "placebo active", "placebo"),
        ("inactive", "placebo active", ""),
        ("not severe", "mild severe", ""),
        ("unknown", "no yes", "NA"),
        ("<5", "", ""),
        ("0", "", ""),
    ],
)
def test_a_meaning_is_suggested_only_where_it_is_plain(text, levels, meaning):
    assert suggest_meaning(Finding("x", "x", text), levels.split()) == meaning
