"""A real console, driven by a plain HTTP client, beside a real coordinator."""

import contextlib
import json
from urllib.parse import quote, urlsplit

import httpx
import pytest

import gramfed
from gramfed.console.server import listening
from gramfed_core.invitation import read_invitation
from support import postgres
from support.console import PLAN, Visitor, start
from support.consortium import AUTO, Group
from support.data import HOSPITALS

pytestmark = pytest.mark.slow


def visit(lab, *flags):
    return Visitor(httpx.Client(follow_redirects=True, timeout=60), start(lab, *flags)[1])


def test_a_site_declines_joins_after_all_and_withdraws_at_the_fingerprint(lab):
    lab.coordinator(PLAN)
    page = visit(lab).prepare(lab.invitation("north"), HOSPITALS / "north.csv").trust().go("progress")
    page.press("Decline").awaits("The coordinator has been told")
    assert json.loads(lab.start("status", "--json").ends().out)["declined"] == ["north"]
    page.follow("Read what would leave").press("Approve and join")
    others = [lab.client(site, "--data", HOSPITALS / f"{site}.csv", "--trust-members") for site in ("central", "south")]
    page.awaits("Compare the fingerprint")
    first, page = page, visit(lab).follow("Continue")  # as when she has lost the tab, and starts another console
    first.awaits("has taken it over")
    page.awaits("Compare the fingerprint")
    assert "Compare the fingerprint" in page.press("It is the same: send the sums", {"fingerprint": "another"}).text
    page.press("Withdraw").awaits("This site has withdrawn")
    assert "north withdrew" in others[0].ends(1).err
    assert [entry["event"] for entry in json.loads(lab.start("ledger", "--json").ends().out)] == [
        "decline",
        "join",
        "withdraw",
    ]
    page.press("Delete gramfed's copy of the data")
    assert not list(lab.folder.glob("data/gramfed/north/console/*/data/*"))


def test_a_study_that_is_given_up_says_so_and_a_new_name_brings_a_warning(lab):
    lab.coordinator(PLAN)
    page = visit(lab).prepare(lab.invitation("north"), HOSPITALS / "north.csv").trust()
    page.press("Approve and join").awaits("Waiting for central, south")
    lab.start("close", "--give-up").ends()
    page.awaits("The study has ended without a result for this site")
    lab.coordinator(PLAN.replace("north", "nord"), "--dir", "second")
    page.go("/").press("Open the invitation", invitation=lab.folder / "second/invitations/nord.invite")
    assert "starts with an empty ledger" in page.text


def test_other_data_takes_a_join_back_and_is_refused_once_joining_has_closed(lab):
    def status():
        return json.loads(lab.start("status", "--json").ends().out)

    lab.coordinator('sites = ["north", "central", "south"]\ncolumns = ["age", "sbp"]')
    page = visit(lab, "--home", "north.home").prepare(lab.invitation("north"), HOSPITALS / "south.csv")
    page.press("Approve and join", {"officer": "Dr Rao"}).awaits("Waiting for central, south")
    assert status()["joined"] == ["north"] and "takes the join back" in page.go("data").text
    page.press("Use this file", file=HOSPITALS / "north.csv")
    assert status()["joined"] == [] and "join was taken back" in page.go("progress").text
    for site in ("central", "south"):
        lab.client(site, "--data", HOSPITALS / f"{site}.csv").says("Joined")
    page.go("columns").press("Save, and check the values").press("Save, and see what would leave")
    page.press("Approve and join", {"officer": "Dr Rao"}).awaits("Compare the fingerprint")
    assert "This ends the study for all sites" in page.text
    assert "joining has closed" in page.go("data").press("Use this file", file=HOSPITALS / "south.csv").text
    assert "first rows of north.csv" in page.text

    page.go("/").follow("Policy").press("Save the policy", {"min_count": "2"})
    assert "by a change of the policy" in page.go("/").follow("Continue").text
    page.follow("Read what would leave").press("Approve and join", {"officer": "Dr Rao"})
    page.awaits("Compare the fingerprint").press("It is the same: send the sums").awaits("The study is finished")
    assert "Approved by: Dr Rao" in page.follow("See what was sent").text and "Asked by: the coordinator" in page.text
    assert "loosens min_count" in page.follow("The page that was approved").text and "by Dr Rao" in page.text


def test_a_second_file_is_refused_until_its_people_are_said_to_be_new(lab):
    sites, plan = ("north", "central", "south"), 'sites = ["north", "central", "south"]\ncolumns = ["age", "sbp"]'
    lab.coordinator(plan)
    for site in [lab.client(site, "--data", HOSPITALS / f"{site}.csv") for site in sites]:
        site.ends()
    lab.coordinator(plan, "--dir", "second")
    page = visit(lab, "--home", "north.home")
    page.prepare(lab.folder / "second/invitations/north.invite", HOSPITALS / "south.csv")
    assert "Your policy refuses" in page.text and "--new-rows" not in page.text
    assert "cannot be worked out" in page.press("Save and check again", {"id": "nobody"}).text
    assert "Your policy allows" in page.press("Save and check again", {"id": "", "new_rows": "on"}).text
    assert "I approve" in page.text


def test_an_officer_decides_for_a_client_that_runs_on_the_command_line(lab):
    group = Group(lab, codebook='[column]\nx1 = { label = "First" }\nx2 = { label = "Second" }')
    group.prepare("a", policy="")
    group.enrol()
    first = group.put({"name": "<i>First</i>", "model": {"formula": "x1 ~ x2"}})
    group.put({"name": "Second", "model": {"formula": "x1 ~ x3"}})
    group.visit("a")
    page = visit(lab, "--home", "a.home")
    assert "<i>First</i>" in page.text and "<i>" not in page.response.text
    assert "What would leave this site" in page.follow("Read and decide").text
    page.press("Approve").follow("Read and decide").press("Decline")
    expected = group.finish(first).models["main"].coef[1]
    group.visit("a")
    assert "Second declined" in page.go("").text
    assert f"{expected:.3f}" in page.follow("Read the result").text.replace("−", "-")

    analyst = visit(lab, "--home", "analyst.home").press("Open the invitation", invitation=lab.invitation("analyst"))
    group.visit("a")
    assert "a declined (approve)" in analyst.press("Enrol").text and "Sites onlinea" in analyst.text
    assert "The plan is valid" in analyst.press("Only check the plan", {"plan": 'columns = ["x1", "x2"]'}).text
    assert 'no column "xx2"' in analyst.press("Only check the plan", {"plan": 'columns = ["x1", "xx2"]'}).text
    assert 'Did you mean "columns"' in analyst.press("Ask the sites", {"plan": 'colums = ["x1"]'}).text
    assert (
        'the site "d", which is no member' in analyst.press("Only check the plan", {"plan": 'sites = ["a", "d"]'}).text
    )
    analyst.press("Ask the sites", {"plan": 'columns = ["x3", "x4"]'})
    assert "cancelled" in analyst.press("Cancel the question").text
    group.coordinator.stop()
    assert "There is no news from the coordinator" in analyst.go("").text and "Read the result" in analyst.text
    assert "The coordinator is not running" in visit(lab, "--dir", "study").text


def test_a_pending_verdict_follows_the_site_and_a_closed_question_says_why(lab):
    group = Group(lab)
    group.prepare("a", policy="")
    group.enrol()
    question = group.put({"name": "First", "columns": ["x1", "x2"]})
    (lab.folder / "live.csv").write_bytes((lab.folder / "a.csv").read_bytes())
    lab.client("a", "--data", "live.csv").says("awaits approval")
    page = visit(lab, "--home", "a.home").follow("Read and decide").awaits("Your policy allows this question")
    (lab.folder / "a.home" / "policy.toml").write_text("min_rows = 500")
    assert "I approve" not in page.awaits("cannot answer it as things stand").text
    page.press("Put min_rows = 118 in the policy").awaits("read from 120 rows")
    with (lab.folder / "live.csv").open("a") as file:
        file.write("0.5,0.25,0.5,0.25\n")
    page.awaits("read from 121 rows").press("Approve", {"officer": "Dr Rao"})
    group.net.cancel(question)
    assert "This site approved it. It was cancelled." in page.awaits("analyst cancelled it").text

    lab.start("members", "--add-analyst", "bob").ends()
    with contextlib.suppress(gramfed.WaitingError):
        group.connect("bob").ask({"columns": ["x3", "x4"]}, wait=False)
    page.go("/").awaits("Nothing is answered until you have compared")


def test_a_question_that_the_policy_declined_keeps_its_remedies_as_controls(lab, cli):
    group = Group(lab)
    group.prepare("a", policy=AUTO + "min_rows = 500")
    question = group.enrol().put({"name": "First", "columns": ["x1", "x2"]})
    assert "pass --trust-members" in group.visit("a")
    [stored] = cli("questions", "--home", "a.home", "--json").json
    assert stored["state"] == "declined" and "pass --trust-members" in stored["detail"]
    consortium = read_invitation(lab.invitation("a")).charter.study_id
    page = visit(lab, "--home", "a.home").go(f"/home/a.home/consortium/{consortium}")
    assert "policy refuses" in page.text and "--" not in page.text
    assert "Put min_rows = 118 in the policy" in page.go(f"{consortium}/{question}").text
    assert "--" not in page.response.text.replace("<code>--trust-members</code>", "")
    group.visit("a")
    analyst = visit(lab, "--home", "analyst.home").press("Open the invitation", invitation=lab.invitation("analyst"))
    assert "can trust the members" in analyst.press("Enrol").awaits("has no answer").text and "--" not in analyst.text


def test_the_ledger_names_the_policy_that_approves(lab):
    Group(lab).enrol().answer({"columns": ["x1", "x2"]})
    told = lab.start("ledger", "--home", "a.home").ends().out
    assert "Asked by: analyst" in told and "Approved by: the policy" in told


def test_a_databases_password_is_never_stored_or_shown_and_is_asked_for_again(lab):
    psycopg = pytest.importorskip("psycopg")
    if not postgres.programs():
        pytest.skip("PostgreSQL is not installed")
    lab.coordinator('sites = ["north", "central", "south"]\ncolumns = ["age", "sbp"]')
    with postgres.server() as port:
        url, sources = f"postgresql://keeper@127.0.0.1:{port}/postgres", []
        with psycopg.connect(url, password=postgres.PASSWORD) as db:
            db.execute("CREATE TABLE visits AS SELECT 40 + i % 31 age, 110 + i % 47 sbp FROM generate_series(1, 90) i")
        page = visit(lab).press("Open the invitation", invitation=lab.invitation("north")).follow("Next")
        page.client.event_hooks["response"].append(lambda response: sources.append(response.read()))
        page.press("Use this database", {"url": url, "table": "visits", "password": "not-" + postgres.PASSWORD})
        assert "password authentication failed" in page.text
        page.press("Use this password", {"password": postgres.PASSWORD}).follow("Next")
        page.press("Save, and check the values").press("Save, and see what would leave")
        page.press("Approve and join").awaits("Waiting for central, south")
        lab.processes[-1].stop()
        page = visit(lab).follow("Continue").press("Use this password", {"password": postgres.PASSWORD})
        for site in ("central", "south"):
            lab.client(site, "--data", HOSPITALS / f"{site}.csv")
        page.awaits("Compare the fingerprint").press("It is the same: send the sums").awaits("The study is finished")
    sources += [path.read_bytes() for path in lab.folder.rglob("*") if path.is_file()]
    assert not any(quote(postgres.PASSWORD)[:8].encode() in source for source in sources)


def test_it_listens_on_loopback_and_says_what_is_in_its_way(lab):
    address = urlsplit(start(lab)[1])
    assert address.hostname == "127.0.0.1" and len(address.query) > 40
    with listening(0) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"
    assert "Give another --port" in lab.start("console", "--no-browser", "--port", address.port).ends(1).err
    assert "holds no study" in lab.start("console", "--no-browser", "--dir", "none").ends(1).err
