"""The whole way from an invitation to the report, in Chromium. CONSOLE_PICTURES names a folder for screenshots."""

import csv
import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import gramfed
from support.console import PLAN, start, workbook
from support.data import HOSPITALS, ROOT

pytestmark = pytest.mark.slow
# What a person could not do: read a page that scrolls sideways, or fill in a field that has no name.
FAULTS = """() => [
    ...(document.documentElement.scrollWidth > innerWidth ? ["too wide"] : []),
    ...[...document.querySelectorAll("input:not([type=hidden]), select, textarea")]
        .filter((field) => !field.labels.length && !field.ariaLabel).map((field) => field.name),
]"""


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not shutil.which("chromium"):
        pytest.skip("chromium is not installed")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page, complaints = browser.new_page(viewport={"width": 1000, "height": 640}), []
        page.set_default_timeout(90_000)
        page.on("pageerror", complaints.append)
        page.on("console", lambda message: "Security Policy" in message.text and complaints.append(message.text))
        yield page
        browser.close()
    assert not complaints


def look(page, name, words):
    page.get_by_text(words).first.wait_for()
    page.wait_for_load_state("load")  # the words come before the style sheet
    folder = os.environ.get("CONSOLE_PICTURES")
    for width, scheme in ((360, "dark"), (1000, "light")):
        page.set_viewport_size({"width": width, "height": 640})
        page.emulate_media(color_scheme=scheme)
        page.evaluate("() => new Promise((drawn) => requestAnimationFrame(() => requestAnimationFrame(drawn)))")
        if folder:
            page.screenshot(path=Path(folder, f"{name}-{scheme}.png"), full_page=True)
        assert page.evaluate(FAULTS) == [], name
    if folder and name in ("trial", "question"):
        page.pdf(path=Path(folder, f"{name}.pdf"), format="A4")


def press(page, name):
    """By the keyboard."""
    page.get_by_role("button", name=name).or_(page.get_by_role("link", name=name)).first.press("Enter")


def prepare(page, lab, kind):
    look(page, "start", "Open an invitation")
    page.get_by_label("Invitation file").set_input_files(lab.invitation("north"))
    press(page, "Open the invitation")
    look(page, f"invitation-{kind}", "central, south")
    press(page, "Next")
    look(page, "data", "Choose your data")
    page.get_by_label("Data file").set_input_files(lab.folder / "clinic.xlsx")
    press(page, "Use this file")
    look(page, "table", "N-1000")
    press(page, "Next")
    look(page, f"columns-{kind}", "suggested")
    press(page, "Save")
    look(page, "values", "Ex-smoker")
    press(page, "Save")


def test_a_clinician_takes_part_with_her_own_workbook(lab, page):
    rows = workbook(lab.folder / "clinic.xlsx")
    coordinator = lab.coordinator(PLAN)
    console, address = start(lab, "--home", "north.home")
    page.goto(address)
    prepare(page, lab, "study")
    look(page, "untrusted", "Do you trust the members?")
    page.get_by_label("We trust the members").check()
    press(page, "Save and check again")
    look(page, "review", "Your policy allows this study")
    press(page, "Edit the policy")
    look(page, "policy", "Fewest sites in a total")
    page.get_by_label("Fewest sites in a total").fill("4")
    press(page, "Save the policy")
    look(page, "refused", "Your policy refuses this study")
    press(page, "Edit the policy")
    page.get_by_label("Fewest sites in a total").fill("3")
    press(page, "Save the policy")
    page.emulate_media(media="print")
    page.get_by_text("Signature", exact=True).wait_for()
    page.emulate_media(media="null")
    page.get_by_label("Who approves").fill("Dr Rao, data officer")
    press(page, "Approve and join")
    look(page, "waiting", "Waiting for central, south to join")

    console.stop()  # as when the machine is switched off
    look(page, "offline", "The console no longer answers")
    page.goto(start(lab, "--home", "north.home")[1])
    look(page, "studies", "under way")
    press(page, "Continue")
    for site in ("central", "south"):
        lab.client(site, "--data", HOSPITALS / f"{site}.csv", "--trust-members")
    look(page, "fingerprint", "Compare the fingerprint")
    assert page.locator(".fingerprint").inner_text() in coordinator.says("Fingerprint").err
    assert "north" not in lab.start("status").ends().out.partition("Submitted:")[2].partition("\n")[0]
    press(page, "It is the same")
    look(page, "finished", "The study is finished")
    press(page, "See what was sent")
    look(page, "ledger", "their chain holds")
    press(page, "Read the result")
    look(page, "result", "Open the report")
    with page.expect_download() as download:
        press(page, "Tables for Word")
    assert download.value.suggested_filename == "tables.docx"
    press(page, "Open the report")
    page.get_by_role("heading", name="Methods").wait_for()
    assert page.locator("figure svg").count()

    for site in ("central", "south"):
        with (HOSPITALS / f"{site}.csv").open() as file:
            rows += csv.DictReader(file)
    rows = [row for row in rows if all(row[name] for name in ("age", "bmi", "sbp", "smoking", "readmitted"))]
    design = [[1, row["age"], row["bmi"], row["smoking"] == "former", row["smoking"] == "current"] for row in rows]
    design = [[float(cell) for cell in row] for row in design]
    expected = np.linalg.lstsq(design, [float(row["sbp"]) for row in rows])[0]
    coordinator.ends()
    np.testing.assert_allclose(gramfed.load("study").models["pressure"].coef, expected, rtol=1e-9)
    page.goto(start(lab, "--dir", "study")[1])
    look(page, "steering", "The study has a result")


def test_an_analyst_asks_and_an_officer_approves(lab, page):
    workbook(lab.folder / "clinic.xlsx")
    lab.coordinator('columns = ["age", "bmi", "sbp"]' + PLAN, "--consortium", "--analysts", "ann")
    for site in ("central", "south"):
        (lab.folder / f"{site}.home").mkdir()
        policy = 'trust = "members"\napprove = "auto"\ncolumns = ["age", "bmi", "sbp", "smoking"]'
        (lab.folder / f"{site}.home" / "policy.toml").write_text(policy)
        lab.client(site, "--data", HOSPITALS / f"{site}.csv")
    at_site, at_coordinator = start(lab, "--home", "north.home")[1], start(lab, "--dir", "study")[1]
    page.goto(at_site)
    prepare(page, lab, "consortium")
    look(page, "enrolment", "To enrol sends nothing from your rows")
    press(page, "Approve and enrol")
    look(page, "enrolling", "ann to enrol")

    page.goto(at_coordinator)
    look(page, "coordinator-empty", "not enrolled")
    press(page, "Ask as ann")
    look(page, "enrol-analyst", "cancels every open question")
    page.get_by_label("No question is open").check()
    press(page, "Enrol")
    look(page, "ask-empty", "None yet")
    page.get_by_label("Plan").fill('name = "Pressure"\n[[model]]\nformula = sbp ~ age')
    press(page, "Ask the sites")
    look(page, "ask-error", "3: formula = sbp ~ age")
    page.get_by_label("Plan").fill('name = "Pressure"\n[[model]]\nformula = "sbp ~ age + smoking"')
    press(page, "Ask the sites")
    look(page, "ask-waiting", "Waiting for north to approve")
    asking = page.url

    page.goto(at_site)
    press(page, "Members, questions and results")
    look(page, "members", "Compare the fingerprint")
    press(page, "It is the same")
    page.get_by_text("Compare the fingerprint").wait_for(state="detached")
    press(page, "Read and decide")
    look(page, "question", "Your policy allows this question")
    press(page, "Approve")
    look(page, "questions", "Read the result")
    page.goto(at_coordinator)
    look(page, "coordinator", "Read the result")
    page.goto(asking)
    press(page, "Read the result")
    press(page, "Open the report")
    page.get_by_role("heading", name="Pressure", exact=True).wait_for()

    page.goto(asking)
    press(page, "Ask the sites")
    look(page, "from-earlier", "No site was asked")
    page.goto(asking)
    page.get_by_label("Plan").fill('[[model]]\nformula = "sbp ~ smokng"')
    press(page, "Only check the plan")
    look(page, "ask-misspelt", 'Did you mean "smoking"')
    page.get_by_label("Plan").fill('name = "Robust"\n[[model]]\nformula = "sbp ~ age"\nerrors = "hc1"')
    press(page, "Ask the sites")
    look(page, "ask-held", "Held at north (no trust)")
    page.goto(at_site)
    press(page, "Read and decide")
    look(page, "held", "This question is held")
    assert not page.get_by_role("button", name="Approve").count()
    press(page, "with a tick for this consortium")
    page.get_by_label("We trust the members").check()
    press(page, "Save and check again")
    look(page, "enrolment-trusted", "This site trusts the members")
    press(page, "Approve and enrol")
    press(page, "Go to the questions")
    press(page, "Read and decide")
    page.get_by_text("an agreement binds every reader").wait_for()
    press(page, "Approve")
    page.get_by_role("link", name="Read the result of Robust").wait_for()
    press(page, "Past results and ledger")
    look(page, "ledger-consortium", "Asked by: ann")
    page.goto(asking)
    press(page, "All studies")
    press(page, "Past results")
    look(page, "ledger-analyst", "Read the result")


def test_the_example_trial_is_signed_on_one_sheet_of_a4(lab, page):
    trial = ROOT / "examples" / "trial"
    rows = (trial / "north.csv").read_text().splitlines()
    ldl = rows[0].split(",").index("ldl")
    with (lab.folder / "north.csv").open("w", newline="") as file:
        for number, cells in enumerate(csv.reader(rows)):
            if cells[ldl] != "NA":
                cells[ldl] = f"{float(cells[ldl]) * 38.665:.0f}" if number else "LDL\n(mg/dL)"
            csv.writer(file).writerow(cells)
    lab.coordinator((trial / "study.toml").read_text())
    page.goto(start(lab, "--home", "north.home")[1])
    page.get_by_label("Invitation file").set_input_files(lab.invitation("north"))
    press(page, "Open the invitation")
    press(page, "Next")
    page.get_by_label("Data file").set_input_files(lab.folder / "north.csv")
    press(page, "Use this file")
    press(page, "Next")
    press(page, "Save")
    look(page, "unit", "its name says mg/dL")
    press(page, "Use ldl = ldl / 38.665")
    look(page, "converted", "Every value can be read")
    press(page, "Save")
    page.get_by_label("We trust the members").check()
    press(page, "Save and check again")
    look(page, "trial", "Your policy allows this study")
    page.get_by_label("We trust the members").uncheck()
    assert page.get_by_role("button", name="Approve and join").is_disabled()

    def sheets():
        return len(re.findall(rb"/Type\s*/Page\b", page.pdf(format="A4")))

    page.emulate_media(media="print")
    assert page.get_by_text("Signature", exact=True).is_visible() and sheets() > 1
    page.evaluate("document.querySelector('.appendix').remove()")
    assert sheets() == 1


def test_a_header_with_a_line_break_stays_out(lab, page):
    rows = (f"{20 + i},{i * 7 % 31},{i * 11 % 37}" for i in range(40))
    (lab.folder / "a.csv").write_text("\n".join(['age,sbp,"HIV\nload"', *rows]))
    lab.coordinator('sites = ["north", "central", "south"]')
    page.goto(start(lab, "--home", "north.home")[1])
    page.get_by_label("Invitation file").set_input_files(lab.invitation("north"))
    press(page, "Open the invitation")
    press(page, "Next")
    page.get_by_label("Data file").set_input_files(lab.folder / "a.csv")
    press(page, "Use this file")
    press(page, "Next")
    page.get_by_label("Leave out HIV").check()
    press(page, "Save, and check")
    press(page, "Save, and see")
    look(page, "matrix", "Your policy allows this study")
    assert "HIV" not in page.locator("main").inner_text()
