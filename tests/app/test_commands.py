import os
import re
import subprocess
import sys
import tomllib

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed.cli import gramfed as group
from gramfed_core.plan import parse_plan
from support.data import HOSPITALS, LEVELS, numbers, patients, pooled, write_sites
from support.reference import digits
from support.system import only_unix
from support.threads import toml

EXAMPLE = [f"--data={path}" for path in sorted(HOSPITALS.glob("*.csv"))]


@pytest.mark.parametrize("command", group.commands)
def test_every_help_has_an_example(cli, command):
    assert re.search(rf"Example:\s+gramfed {command}\b", cli(command, "--help").out)


def test_help_loads_no_heavy_library():
    script = "import sys, gramfed.cli; print({'numpy', 'grpc', 'polars', 'rich', 'cryptography'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_the_public_names_all_load():
    assert all(getattr(gramfed, name).__name__ == name for name in gramfed.__all__)
    assert not hasattr(gramfed, "Layout")


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("client", 2, "--data"),
        ("client --data a.csv --confirm --fingerprint 0", 2, "not both"),
        ("client --data a.csv", 1, "no *.invite"),
        ("client --data a.csv --invite a.csv", 1, "not valid TOML"),
        ("coordinator --listen nowhere", 2, "HOST:PORT"),
        ("coordinator --sites a,../b,c", 1, "A site's name"),
        ("coordinator --plan none.toml", 1, "No such file"),
        ("local --data none.csv", 1, "cannot be read"),
        ("local --data a.csv --data ./a.csv", 1, "count twice"),
        ("local --data a.csv --rename v0", 2, "LOCAL=PLAN"),
        ("local --data a.csv --out a.csv", 1, "exists"),
        ("analyze .", 1, "no result.json"),
        ("status", 1, "no study"),
        ("verify", 1, "no log.sqlite"),
        ("ledger --home none", 1, "not a site's home"),
    ],
)
def test_bad_input_gets_one_clear_message(cli, tmp_path, arguments, status, words):
    write_sites(tmp_path, "a")
    output = cli(*arguments.split(), status=status)
    assert words in output.err and output.err.count("Error: ") == 1 and not output.out
    assert os.listdir(tmp_path) == ["a.csv"]


def test_json_is_result_json_with_the_promised_keys(cli, tmp_path):
    logistic = '[[model]]\nname = "readmission"\nformula = "readmitted ~ age + sbp"\nfamily = "binomial"\n'
    (tmp_path / "plan.toml").write_text((HOSPITALS / "study.toml").read_text() + logistic)
    output = cli("local", *EXAMPLE, "--plan", "plan.toml", "--json", "--out", "out")
    assert output.out == (tmp_path / "out/result.json").read_text() and not output.err
    top = "format study fingerprint sites n columns mean covariance correlation pca warnings models"
    assert set(top.split()) <= set(output.json) and {"sdev", "loadings"} <= set(output.json["pca"])
    assert {"n", "terms", "coef", "se", "p", "ci", "vcov", "sigma", "r2", "df_resid"} <= set(
        output.json["models"]["pressure"]
    )
    result = gramfed.load("out")
    assert pd.read_csv("out/covariance.csv", float_precision="round_trip", index_col=0).to_numpy() == pytest.approx(
        result.covariance, rel=1e-15
    )
    tidy = pd.read_csv("out/models.csv", float_precision="round_trip").set_index(["model", "term"])
    assert digits(tidy.loc["readmission"].ratio, result.models["readmission"].ratio) >= 15
    assert "smokingformer" in repr(result) and "<table>" in result.models["pressure"]._repr_html_()


def test_an_undefined_value_is_null(cli, tmp_path):
    write_sites(tmp_path, "a", lambda i: numbers(i).assign(v2=7))
    result = cli("local", "--data", "a.csv", "--json").json
    assert (
        result["correlation"][2] == [None] * 3 and result["covariance"][2] == [0] * 3 and "v2" in result["warnings"][0]
    )


def test_a_model_without_an_estimate_fails_the_command_and_the_rest_is_kept(cli, tmp_path):
    write_sites(tmp_path, "a", lambda i: numbers(i).assign(o=lambda t: (t.v0 > 0) * 1))
    (tmp_path / "plan.toml").write_text(toml([{"formula": "o ~ v0", "family": "binomial"}]))
    assert "Separation" in cli("local", "--data=a.csv", "--plan=plan.toml", "--out=out", status=1).err
    assert gramfed.load("out").models == {}


def test_a_flag_need_only_fit_one_of_the_files(cli, tmp_path):
    tables = write_sites(tmp_path, "ab", lambda i: numbers(i).rename(columns={"v0": "Alter" if i else "age"}))
    assert cli("local", "--data=a.csv", "--data=b.csv", "--rename", "Alter=age", "--json").json["columns"] == list(
        tables["a"]
    )


def test_sites_must_agree_on_dates(tmp_path):
    days, stamps = (pd.DataFrame({"seen": [f"2024-01-0{d}{time}" for d in (1, 2, 4)]}) for time in ("", " 12:00"))
    with pytest.raises(gramfed.GramfedError, match=r"dates .days. at site1, dates with times .seconds. at site2"):
        gramfed.local([days, stamps], {"columns": ["seen"]})
    result = gramfed.local([days, stamps], {"columns": ["seen"], "dates": {"seen": "days"}})
    assert result.mean[0] == pytest.approx(19_723 + 4 / 3 + 0.25, rel=1e-15) and result.dates == {"seen": "days"}


def test_a_drafted_plan_runs_and_leaves_identifiers_out(cli, tmp_path):
    table = patients(0).assign(
        PatientID=lambda t: t.index * 7919 % 1000, row=lambda t: t.index, code=lambda t: t.index % 4
    )
    table = table.assign(surname=[f"n{i}" for i in range(120)], **{'odd "name"': table.x**2})
    table.to_csv("sample.csv", index=False)
    text = cli("plan", "sample.csv").out
    plan = parse_plan(text)
    assert plan.question.columns == ("y", "x", "z", "w", "died", "visits", "unit", "code", 'odd "name"')
    assert (
        plan.question.levels["arm"] == ("a", "b", "c") and '# code = ["0", "1", "2", "3"]' in text and "n17" not in text
    )
    assert gramfed.local("sample.csv", tomllib.loads(text)).n == 120


def test_a_dry_run_shows_the_reading_and_what_would_leave_and_contacts_nobody(lab, cli):
    (lab.folder / "a.csv").write_text(
        patients(0).assign(z=lambda t: t.z.mask(t.index < 7)).to_csv(sep=";", decimal=",")
    )
    lab.coordinator(toml([{"formula": "y ~ log(z) + arm", "cluster": "ward"}], LEVELS, sites=list("abc")))
    shown = cli(*lab.client_arguments("a", "--dry-run", "--trust-members")).out
    low, high = patients(0).z[7:].agg(["min", "max"])
    assert re.search(rf"z +numbers +7 +{low:.10g} +{high:.10g}", shown)
    for words in ("semicolon", "113 of 120 rows", "y, z, log(z), armb, armc", 'added up by "ward"', "policy allows"):
        assert words in shown
    (lab.folder / "strict.toml").write_text("min_sites = 4")
    refused = cli(*lab.client_arguments("a", "--dry-run", "--policy", "strict.toml"), status=1)
    assert "What would leave" in refused.out and "min_sites = 4" in refused.err
    assert cli("status", "--json").json["joined"] == [] and not (lab.folder / "a.home").exists()


def test_a_new_name_for_a_site_does_not_quietly_start_a_new_ledger(lab, cli):
    write_sites(lab.folder, "a")
    lab.coordinator('sites = ["North", "b", "c"]')
    run = ("client", "--data=a.csv", "--no-wait", "--invite")
    for site in ("North", "b"):
        assert "Warning" not in cli(*run, lab.invitation(site), status=75).err
    lab.coordinator('sites = ["NORTH", "nord", "c"]', "--dir=second")
    assert "Warning" not in cli(*run, "second/invitations/NORTH.invite", status=75).err
    assert "took part before as b," in cli(*run, "second/invitations/nord.invite", status=75).err
    assert [entry["site"] for entry in cli("ledger", "--json").json] == ["b", "nord", "North", "NORTH"]


def test_files_that_look_as_if_they_count_and_do_not_are_pointed_out(lab, cli):
    write_sites(lab.folder, "a")
    lab.coordinator('sites = ["a", "b", "c"]').stop()
    (lab.folder / "study.toml").write_text('columns = ["v0"]')
    (lab.folder / "policy.toml").write_text("min_rows = 1000")
    lab.start("coordinator", "--listen=127.0.0.1:0").says("study.toml is not the plan").says("listening")
    assert "study.toml is not used" in cli("local", "--data=a.csv").err
    said = cli(*lab.client_arguments("a", "--no-wait"), status=75).err
    assert "policy.toml in this folder is not used" in said and "Joined" in said  # on the port that it had before


def on_a_terminal(arguments, script="pass"):
    ours, theirs = os.openpty()
    command = [sys.executable, "-c", f"{script}; from gramfed.cli import main; main()", *arguments]
    environment = os.environ | {"COLUMNS": "70", "TERM": "xterm"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment):
        os.close(theirs)
        output = b""
        try:
            while part := os.read(ours, 65_536):
                output += part
        except OSError:  # Linux ends a terminal's output so
            pass
    os.close(ours)
    return re.sub(r"\x1b\[[0-9;?]*[a-zA-Z]", "", output.decode())


@only_unix
def test_a_terminal_gets_a_progress_bar_and_tables_that_fit(tmp_path):
    write_sites(tmp_path, "ab", lambda i: numbers(i, 100, 40).rename(columns={"v0": "[bold]v0"}))
    script = "from gramfed.cli import terminal; terminal._LONG_READ_SECONDS = -1; terminal.LiveNarrator().progress(0.5)"
    shown = on_a_terminal(["local", "--data=a.csv", "--data=b.csv"], script)
    assert "Reading" in shown and "50%" in shown and "[bold]v0" in shown and "strongest correlations" in shown
    assert max(len(line) for line in shown.splitlines() if "─" in line) <= 70


class TestAnalyze:
    MONTHS = (patients(0), patients(1))

    def batch(self, cli, name, table, **plan):
        table.to_csv(f"{name}.csv", index=False)
        with open("plan.toml", "w") as file:
            file.write(toml(**{"columns": ["y", "x", "z", "arm"], "levels": LEVELS} | plan))
        cli("local", f"--data={name}.csv", "--plan=plan.toml", f"--out={name}")

    def test_batches_add_up_to_the_pooled_rows(self, cli):
        self.batch(cli, "jan", self.MONTHS[0])
        self.batch(cli, "feb", self.MONTHS[1], columns=["arm", "Z", "x", "y"])
        found = cli("analyze", "jan", "feb", "--formula", "x ~ y + arm", "--json", "--out", "both").json
        rows = pooled(self.MONTHS)
        design = np.column_stack([np.ones(240), rows.y, rows.arm == "b", rows.arm == "c"])
        assert found["n"] == 240 and digits(found["models"]["main"]["coef"], np.linalg.lstsq(design, rows.x)[0]) >= 11
        assert "count twice" in cli("analyze", "both", "feb", status=1).err

    @pytest.mark.parametrize(
        ("month", "plan", "words"),
        [
            (0, {}, "count twice"),
            (0, {"columns": ["x", "y", "z", "arm"]}, "count twice"),
            (1, {"columns": ["y", "x", "arm"]}, "columns of jan and other differ"),
            (1, {"levels": {"arm": ["a", "c", "b"]}}, "levels"),
        ],
    )
    def test_it_refuses_what_does_not_add(self, cli, month, plan, words):
        self.batch(cli, "jan", self.MONTHS[0])
        self.batch(cli, "other", self.MONTHS[month], **plan)
        assert words in cli("analyze", "jan", "other", status=1).err


def test_a_local_covariance_loads_no_protocol_and_no_family_of_models(tmp_path):
    (tmp_path / "a.csv").write_text("x,y\n1,2\n2,1\n4,5\n")
    script = """
import sys, gramfed.cli
gramfed.cli.gramfed(["local", "--data", "a.csv", "--json"], standalone_mode=False)
unused = {"cryptography", "google", "scipy", "gramfed_core.analyses.results.model_families"}
assert not unused & set(sys.modules), unused & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=100)
