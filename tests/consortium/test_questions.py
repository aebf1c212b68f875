import json

import numpy as np
import pytest

import gramfed
from gramfed_core.errors import StudyError
from lab import wait_for, write_csv
from support.consortium import AUTO, TRUST, Group, least_squares, rows

MODEL = {"model": [{"formula": "x1 ~ x2 + x3"}]}


def model(formula, **keys):
    return {"model": [{"formula": formula, **keys}]}


def is_fit(result, table, *columns):
    fit = result.models["main"]
    return fit.n == len(table) and np.allclose(fit.coef, least_squares(table, *columns), rtol=0, atol=1e-12)


def states(cli, site):
    return [each["state"] for each in cli("questions", "--home", f"{site}.home", "--json").json]


def test_nothing_is_sent_until_each_officer_approves(lab, cli):
    group = Group(lab, policy="").enrol()
    first, second = group.put(MODEL), group.put(model("x1 ~ x4", subset="x2 > 2.3"))
    for site in "abc":
        assert "awaits approval" in group.visit(site)
        assert cli("ledger", "--home", f"{site}.home", "--json").json == []  # not even the second's refusal
    shown = cli("questions", "--home", "a.home").out
    assert "x1 ~ x2 + x3" in shown and "What would leave this site" in shown and "min_rows" in shown
    assert cli("status", "--json").json["questions"][0]["awaited"] == ["a", "b", "c"]

    cli("decline", second[:12], "--home", "b.home")
    group.visit("b")
    with pytest.raises(StudyError, match=r"b declined \(approve\)"):
        group.net.fetch(second)
    for site in "abc":
        cli("approve", first[:12], "--home", f"{site}.home")
    assert is_fit(group.finish(first), group.pooled(), 0, 1, 2)
    group.visit("a")
    assert states(cli, "a") == ["answered", "declined"]
    assert "already" in cli("approve", second, "--home", "a.home", status=1).err
    assert "Verified" in cli("verify", "--dir", f"study/questions/{first}").out
    assert {path.name for path in (lab.folder / "study/questions" / first).glob("*.sqlite")} == {"log.sqlite"}

    third = group.put(model("x2 ~ x4"))
    assert group.net.cancel(third[:8]) == "cancelled"
    assert [each["state"] for each in group.net.questions()] == ["answered", "declined", "cancelled"]


@pytest.mark.slow
def test_auto_keeps_to_its_columns_its_analyses_and_its_daily_number(lab, cli):
    group = Group(lab).enrol()
    policy = 'approve = "auto"\ndaily_questions = 1\nanalyses = ["covariance", "linear"]\n'
    (lab.folder / "a.home/policy.toml").write_text(policy)
    assert "needs `columns`" in group.visit("a")
    (lab.folder / "a.home/policy.toml").write_text(policy + 'columns = ["x1", "x2", "x3"]\n')
    for plan, rule in (
        (model("x1 ~ x4"), "columns"),
        (model("x1 ~ x2", subset="x4 > 0"), "columns"),
        (model("x1 ~ x2", errors="hc1"), "analyses"),
    ):
        with pytest.raises(StudyError, match=rf"a declined \({rule}\)"):
            group.answer(plan, "a")
    group.answer(MODEL)
    group.put(MODEL, fresh=True)
    group.visit("a")
    assert states(cli, "a") == ["declined"] * 3 + ["answered", "pending"]


@pytest.mark.slow
def test_earlier_totals_answer_only_for_the_same_rows_and_unchanged_files(lab):
    group = Group(lab)
    for site in "abc":
        group.rows[site][:20, 3] = np.nan
        group.write(site, group.rows[site])
    clients = group.enrol().go_online()
    first, complete = group.net.ask(MODEL), group.pooled()[~np.isnan(group.pooled()[:, 3])]
    for plan, columns in ((MODEL, (0, 1, 2)), (model("x3 ~ x1"), (2, 0))):
        known = group.net.ask(plan, wait=False)
        assert is_fit(known, group.pooled(), *columns) and known.study_id == first.study_id
        assert "No site was asked" in known.warnings[-1]
    assert np.allclose(group.net.cov(["x3", "x2"], wait=False).covariance, np.cov(group.pooled()[:, [2, 1]].T))

    assert is_fit(group.net.ask(model("x1 ~ x2 + x4")), complete, 0, 1, 3)
    assert is_fit(group.net.ask(model("x4 ~ x2"), wait=False), complete, 3, 1)
    assert is_fit(group.net.ask(model("x1 ~ x2"), wait=False), group.pooled(), 0, 1)
    for plan in (model("x1 ~ x2", errors="hc1"), model("x1 ~ x2", subset="x3 > 0"), model("x1 ~ I(x2^2)")):
        group.net.cancel(group.put(plan))
    group.net.cancel(group.put(MODEL, batch="may"))
    clients["c"].stop()  # so it cannot confirm that its files are unchanged
    group.put(MODEL)


@pytest.mark.slow
def test_earlier_totals_give_what_the_rows_do_and_know_a_name_from_its_meaning(lab):
    codebook = {"levels": {"x4": ["0", "1", "2"]}}
    group = Group(lab, policy=TRUST, codebook='[levels]\nx4 = ["0", "1", "2"]\n')
    for site in "abc":
        group.rows[site][:, 3] = np.arange(120) % 3
        group.write(site, group.rows[site])
    group.enrol()
    derived = {"derive": {"z": "x2 + x3"}, "subset": "x3 > -1"}
    group.go_online()
    group.net.ask(model("x1 ~ z * x4") | derived)
    for formula in ("z ~ x4", "x1 ~ x4 + z", "x1 ~ z"):
        known = group.net.ask(model(formula) | derived, wait=False).models["main"]
        fresh = gramfed.local([f"{site}.csv" for site in "abc"], model(formula) | derived | codebook).models["main"]
        assert (known.terms, known.n) == (fresh.terms, fresh.n) and np.allclose(known.vcov, fresh.vcov, 1e-12, 0)
        assert np.allclose(known.coef, fresh.coef, 1e-12, 0)
    for other in ({"derive": {"z": "x2 - x3"}}, {"subset": "x3 > 0"}, {"subset": None}, {"require": ["x9"]}):
        group.put(model("x1 ~ z") | derived | other)


def test_a_member_has_its_own_home_and_only_its_own_role(lab, cli):
    group = Group(lab)
    with pytest.raises(gramfed.GramfedError, match="only an analyst may ask"):
        gramfed.connect(lab.invitation("a"), "a.home")
    assert "gramfed ask" in cli(*lab.client_arguments("analyst", "--data", "a.csv"), status=1).err
    assert "its own home" in cli(*lab.client_arguments("a", "--home", "analyst.home", "--no-wait"), status=1).err
    assert "needs two sites" in cli("close", status=1).err
    group.visit("a"), group.visit("b")
    assert group.net.fingerprint is None
    assert cli("close").out.count(group.net.fingerprint) == 1
    group.coordinator.stop()
    assert "other members" in cli("coordinator", "--analysts", "eve", status=1).err


@pytest.mark.slow
def test_batches_and_growth(lab):
    group = Group(lab).enrol()
    group.answer(MODEL)
    before, may = group.pooled(), {site: rows(i) for i, site in enumerate("abc")}
    write_csv(lab.folder / "a.batches/may.csv", may["a"])
    group.visit("a")
    with pytest.raises(StudyError, match=r"declined \(allow_repeat\)"):
        group.answer(MODEL)
    with pytest.raises(StudyError, match=r"b declined \(batch\)"):
        group.answer(MODEL, batch="may")
    for site in "bc":
        write_csv(lab.folder / f"{site}.batches/may.csv", may[site])
    assert is_fit(group.answer(MODEL | {"batch": "may"}), np.vstack(list(may.values())), 0, 1, 2)
    for site in "abc":
        (lab.folder / f"{site}.home/policy.toml").write_text(TRUST)
    robust = group.answer(model("x1 ~ x2 + x3", errors="hc1"))
    assert is_fit(robust, np.vstack([before, *may.values()]), 0, 1, 2) and robust.rounds == 2


@pytest.mark.slow
def test_growth_at_one_site_or_by_a_few_rows_is_a_difference(lab):
    group = Group(lab).enrol()
    group.answer(MODEL)
    first = dict(group.rows)
    for more in ({"a": 50, "b": 0, "c": 0}, {"a": 2, "b": 2, "c": 2}, {"a": 50, "b": 40, "c": 30}):
        for i, (site, count) in enumerate(more.items()):
            group.write(site, np.vstack([first[site], rows(i, count)]))
        if more["c"] < 30:
            with pytest.raises(StudyError, match=r"declined \(allow_repeat"):
                group.answer(MODEL, fresh=True)
    assert is_fit(group.answer(MODEL, fresh=True), group.pooled(), 0, 1, 2)


@pytest.mark.slow
def test_a_question_goes_on_without_a_site_if_the_plan_allows(lab, cli):
    group = Group(lab, "abcd", TRUST, codebook="min_sites = 3\n").enrol()
    (lab.folder / "d.home/policy.toml").write_text(TRUST.replace('"x2", ', ""))
    waiting = group.put(model("x3 ~ x4") | {"min_sites": 4})
    result = group.answer(model("x1 ~ x2"), "dabc")
    assert is_fit(result, group.pooled("abc"), 0, 1) and result.sites_left_out == ("d",)
    assert group.finish(waiting).sites == tuple("abcd")

    absent = group.put(model("x2 ~ x1"))
    for site in "abc":
        group.visit(site)
    cli("close", "--question", absent[:12])
    assert group.finish(absent, "abc").sites_left_out == ("d",)
    assert group.answer(model("x2 ~ x1", errors="hc0") | {"timeout": 5}, "abc").sites_left_out == ("d",)


@pytest.mark.slow
def test_members_come_go_and_get_new_keys(lab, cli):
    group = Group(lab, policy=AUTO + "allow_repeat = true\n").enrol()
    first = group.net.fingerprint
    cli("members", "--add-site", "d")
    cli("reinvite", "c")
    with pytest.raises(gramfed.GramfedError, match="Not invited"):
        gramfed.connect(lab.invitation("analyst"), lab.folder / "thief.home")
    (lab.folder / "c.home").rename(lab.folder / "lost")
    group.sites.append("d")
    for site in "cd":
        group.prepare(site, AUTO + "require_fingerprint = true\n")
    group.enrol()
    question, fingerprint = group.put(MODEL), group.net.fingerprint
    assert fingerprint != first
    assert "new: d; with another key: c" in group.visit("a")
    assert "was not shown" in cli("approve", "--fingerprint", first, "--home", "a.home", status=1).err
    for site in group.sites:
        group.visit(site)
        assert states(cli, site) == ["pending"]
        cli("approve", "--fingerprint", fingerprint, "--home", f"{site}.home")
    assert is_fit(group.finish(question), group.pooled(), 0, 1, 2)


@pytest.mark.slow
def test_a_site_by_files_answers_two_questions_at_once(lab, cli):
    group = Group(lab, policy=TRUST)

    def carry():
        group.visit("a"), group.visit("b"), group.visit("c", offline=lab.folder / "stick")
        cli("exchange", "stick/c.request")
        (lab.folder / "stick/c.reply").write_bytes((lab.folder / "study/replies/c.reply").read_bytes())

    carry()
    questions = [group.put(MODEL), group.put(model("x1 ~ x4", errors="hc1")), group.put(model("x1 ~ x9"))]
    for _ in range(8):
        carry()
    assert is_fit(group.net.fetch(questions[0], wait=False), group.pooled(), 0, 1, 2)
    assert is_fit(group.net.fetch(questions[1], wait=False), group.pooled(), 0, 3)
    assert states(cli, "c")[:2] == ["answered"] * 2


@pytest.mark.slow
def test_online_sites_answer_through_a_kill_and_see_a_changed_file(lab):
    group = Group(lab, policy=TRUST)
    sites = {site: lab.client(site) for site in "abc"}
    assert is_fit(group.net.ask(MODEL), group.pooled(), 0, 1, 2)
    assert all(member["online"] for member in json.loads(lab.start("status", "--json").ends().out)["members"][:3])
    sites["c"].stop()
    (lab.folder / "question.toml").write_text('[[model]]\nformula = "x1 ~ x4"\nerrors = "hc1"\n')
    asking = ("ask", "--plan", "question.toml", "--invite", lab.invitation("analyst"), "--home", "analyst.home")
    lab.start(*asking, "--no-wait").ends(75)
    waiting = lab.start(*asking, "--json").says("Waiting for c to")
    group.coordinator.stop()
    lab.start("coordinator")
    lab.client("c")
    assert np.allclose(json.loads(waiting.ends().out)["models"]["main"]["coef"], least_squares(group.pooled(), 0, 3))
    wait_for(lambda: len(list(lab.folder.glob("?.out/*/result.json"))) == 6)
    assert len(list((lab.folder / "study/questions").iterdir())) == 2

    for i, site in enumerate("abc"):
        group.write(site, rows(i, 150))
    assert np.allclose(group.net.ask(MODEL).models["main"].coef, least_squares(group.pooled(), 0, 1, 2))


@pytest.mark.slow
def test_the_demo(cli):
    output = cli("demo", "--consortium", "--dir", "demo")
    assert output.out.count("n = 1,380 from 3 sites") == 3 and output.out.count("No site was asked") == 1
    assert output.err.count("--home home --trust-members") == 3
