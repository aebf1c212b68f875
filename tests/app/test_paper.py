"""What an investigator gets: the page, the terminal, and the files for a manuscript."""

import csv
import io
import re
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import gramfed
from gramfed.operations import result_files
from gramfed.operations.client import ClientOptions, take_part
from gramfed.operations.result_files import save
from gramfed.render.figures.charts import chart
from gramfed.render.latex import escaped
from gramfed.render.tables import result_blocks
from gramfed_core.engine.display import Axis, LinePlot, PointPlot, Series, text
from gramfed_core.errors import StorageError
from gramfed_core.storage import joined, partial_path
from support.data import LEVELS, ROOT, patients, pooled

TRIAL = ROOT / "examples" / "trial"
ODD = ["=1+1", "-x & 100% of $y_{1}^#~\\input{z}", "[a]<b>*", "θ≥2;@c"]


def contents(result):
    return {name: joined(content) for name, content in result_files.contents(result).items()}


@pytest.fixture(scope="module")
def trial():
    return gramfed.local(sorted(TRIAL.glob("*.csv")), TRIAL / "study.toml")


@pytest.fixture(scope="module")
def files(trial):
    return contents(trial)


@pytest.fixture(scope="module")
def odd():
    """Names that mean something to a spreadsheet, to LaTeX or to XML."""
    rows = patients(0).assign(arm=lambda rows: rows.arm.map(dict(zip("abc", ODD, strict=False))))
    models = [{"name": name, "formula": "y ~ x + z + arm"} for name in ODD]
    codebook = {name: {"label": label} for name, label in zip("xyz", ODD, strict=False)}
    return gramfed.local(rows, {"name": ODD[1], "levels": {"arm": ODD[:3]}, "column": codebook, "model": models})


def table_of(files, name):
    [content] = (content for file, content in files.items() if re.fullmatch(rf"table-\d+-{name}\.csv", file))
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"))))


def local(*formulas, sites=None, **plan):
    models = [{"formula": each} if isinstance(each, str) else each for each in formulas]
    return gramfed.local(sites or [patients(0), patients(1)], {"levels": LEVELS, "model": models} | plan)


def test_a_logistic_model_reads_as_in_a_journal(files):
    rows = pooled(map(pd.read_csv, TRIAL.glob("*.csv"))).assign(y=lambda rows: (rows.disabled == "yes") * 1)
    fit = smf.logit("y ~ I(arm == 'active')", rows).fit(disp=0)
    ratio, (low, high) = np.exp(fit.params.iloc[1]), np.exp(fit.conf_int().iloc[1])
    placebo, active = (
        [str(len(y)), f"{y.sum()} ({y.mean():.1%})"]
        for y in map(rows.groupby("arm").y.get_group, ("placebo", "active"))
    )
    assert table_of(files, "primary") == [
        ["Term", "n", "Events", "Odds ratio", "95% CI", "p"],
        ["Treatment", "", "", "", "", ""],
        ["  placebo", *placebo, "reference", "", ""],
        ["  active", *active, f"{ratio:.2f}", f"{low:.2f} to {high:.2f}", "< 0.001"],
    ]


def test_the_page_and_the_terminal_have_labels_and_no_raw_numbers(trial, files):
    page = re.sub(r"<[^>]*>", " ", files["report.html"].decode())
    for shown in (page, text(list(result_blocks(trial, 120)))):
        assert "Severity of the stroke" in shown and "Age (years)" in shown
        assert not re.search(r"diabetesyes|\de-\d|\.\d{5}", shown)


def test_the_page_has_the_order_of_a_paper(files):
    titles = re.findall(r"<h2>(\w+)", files["report.html"].decode())
    assert titles == ["Flow", "Table", "Model", "Model", "Model", "Models", "Curve", "Methods"]
    assert "table-1-baseline.csv" in files and b"Number at risk" in files["figure-4-event-free.svg"]


def test_a_poisson_model_of_a_yes_or_no_has_risk_ratios():
    formulas = ("died ~ arm", "died ~ arm + offset(log(z))", "visits ~ arm")
    models = local(*({"formula": each, "family": "poisson"} for each in formulas)).models.values()
    assert [model.tables()[1].split()[0] for model in models] == ["Risk", "Rate", "Rate"]


def test_the_covariance_is_shown_only_where_it_was_asked_for():
    for result, is_asked in ((local("y ~ x"), False), (local("y ~ x", columns=["x", "z"]), True), (local(), True)):
        page, shown = contents(result)["report.html"].decode(), text(list(result_blocks(result, 200)))
        assert ("Heat map" in page, "Scree plot" in page, "correlation" in shown) == (is_asked,) * 3
        assert not (is_asked and result.models) or page.index("Model: main") < page.index("Heat map")


def test_the_reference_row_is_the_level_that_the_fit_used():
    result = local("y ~ arm", "y ~ 0 + arm", levels={"arm": ["none", "b", "a", "c"]})
    files = contents(result)
    assert [row[:2] for row in table_of(files, "model1")[1:3]] == [["arm", ""], ["  b", "reference"]]
    assert "reference" not in str(table_of(files, "model2")) and "none" not in str(table_of(files, "model2"))


def test_a_column_that_is_named_like_a_level_is_not_taken_for_one():
    sites = [patients(0).assign(armb=lambda rows: rows.z)]
    assert [row[0] for row in table_of(contents(local("y ~ armb", sites=sites)), "main")] == [
        "Term",
        "armb",
        "Intercept",
    ]


def test_models_stand_side_by_side_with_their_errors_and_stars():
    result = local("y ~ x", "y ~ w + x")
    fits = [smf.ols(model.formula, pooled([patients(0), patients(1)])).fit() for model in result.models.values()]
    files = contents(result)
    table = table_of(files, "side-by-side")
    assert table[2:4] == [
        ["x", *(f"{fit.params.x:.3f}***" for fit in fits)],
        ["", *(f"({fit.bse.x:.3f})" for fit in fits)],
    ]
    assert fits[1].pvalues.w > 0.1 and table[4] == ["w", "", f"{fits[1].params.w:.3f}"]
    assert rf"x & {fits[0].params.x:.3f}\rlap{{$^{{***}}$}} &" in files["models.tex"].decode()


def test_an_event_study_runs_in_the_order_of_time():
    rows = patients(0, 400).assign(since=np.arange(400) % 5 - 2, year=np.arange(400) % 4 + 2001)
    levels = {"since": ["-1", "0", "1", "2", "-2"], "year": ["2002", "2001", "2003", "2004"], **LEVELS}
    models = local("y ~ since + x", "y ~ died * year", "y ~ arm", sites=[rows], levels=levels).models
    (study, forest), fit = models["model1"].plots(), smf.ols("y ~ C(since, Treatment(-1)) + x", rows).fit()
    assert study.series[0].x.tolist() == [-2, -1, 0, 1, 2] and forest.names == ["x"]
    np.testing.assert_allclose(study.series[0].y, np.insert(fit.params.iloc[1:5], 1, 0))
    np.testing.assert_allclose(np.delete(study.series[0].intervals, 1, axis=0), fit.conf_int().iloc[1:5])
    [products] = models["model2"].plots()[0].series
    assert products.y.tolist() == np.insert(models["model2"].coef[-3:], 1, 0).tolist()
    assert not any(isinstance(plot, PointPlot) for plot in models["model3"].plots())


def test_a_curve_falls_in_steps_above_its_numbers_at_risk():
    times, share = np.array([0.0, 10, 20]), np.array([1, 0.8, 0.5])
    curve = Series("all", times, share, np.array([[1, 1], [0.7, 0.9], [np.nan, np.nan]]))
    at_risk = [Series("all", times, np.array([1_200, 40, np.nan]))]
    drawn = chart(LinePlot("", Axis("days"), Axis("alive", True, (0, 1)), [curve], True, at_risk))
    [line] = re.findall(r'points="([^"]*)" fill="none" stroke="#2166ac"', drawn)
    x, y = np.array([point.split(",") for point in line.split()], dtype=float).T
    np.testing.assert_allclose((y - y[0]) / (y[-1] - y[0]), [0, 0, 0.4, 0.4, 1])
    assert x[1] == x[2] and x[3] == x[4] and "nan" not in drawn
    assert all(f">{words}<" in drawn for words in ("1,200", "40", "hidden", "100%"))


def test_each_figure_is_a_whole_svg_file(files, odd):
    figures = [content for each in (files, contents(odd)) for name, content in each.items() if name.endswith(".svg")]
    assert len(figures) > len(odd.models)
    assert {ElementTree.fromstring(figure).tag for figure in figures} == {"{http://www.w3.org/2000/svg}svg"}


def test_no_cell_of_a_table_can_run_in_a_spreadsheet(odd):
    tables = [content.decode("utf-8-sig") for name, content in contents(odd).items() if name.startswith("table-")]
    cells = {
        cell
        for each in tables
        for sign in ",;"
        for row in csv.reader(io.StringIO(each), delimiter=sign)
        for cell in row
    }
    assert "'=1+1" in cells
    assert not [cell for cell in cells if re.match(r"\s*[-=+@]", cell) and not re.fullmatch(r"-[\d.]+", cell)]


def test_the_word_file_has_the_tables_of_the_csv_files(trial, files, odd):
    docx = pytest.importorskip("docx")
    tables = [
        [[cell.text for cell in row.cells] for row in each.rows]
        for each in docx.Document(io.BytesIO(files["tables.docx"])).tables
    ]
    assert len(tables) == sum(name.startswith("table-") for name in files)
    assert [[cell.strip() for cell in row] for row in table_of(files, "adjusted")] in tables
    assert docx.Document(io.BytesIO(contents(odd)["tables.docx"])).paragraphs[0].text == ODD[1]
    assert contents(trial) == files


def test_latex_takes_no_name_for_a_command():
    assert escaped(r"a_b & 5% \x{y}") == r"a\_b \& 5\% \textbackslash{}x\{y\}"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "made"),
    [
        (
            [
                "pdflatex",
                "-halt-on-error",
                "-jobname=article",
                r"\documentclass{article}\begin{document}\input{models}\end{document}",
            ],
            "article",
        ),
        (
            ["soffice", "--headless", "-env:UserInstallation=file://{}/profile", "--convert-to", "pdf", "tables.docx"],
            "tables",
        ),
    ],
    ids=["latex", "libreoffice"],
)
def test_other_programs_open_the_files(odd, tmp_path, command, made):
    if not (shutil.which(command[0]) and shutil.which("pdftotext")):
        pytest.skip(f"{command[0]} or pdftotext is not installed")
    save(odd, tmp_path)
    arguments = [argument.replace("{}", str(tmp_path)) for argument in command]
    subprocess.run(arguments, cwd=tmp_path, stdin=subprocess.DEVNULL, capture_output=True, timeout=150, check=True)
    shown = subprocess.run(["pdftotext", f"{made}.pdf", "-"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert "& 100% of" in shown and "Observations" in shown


def test_a_new_result_removes_the_earlier_one_s_files_and_no_others(tmp_path):
    out = tmp_path / "out"
    save(local("y ~ x", "y ~ z"), out)
    (out / "table-9-mine.csv").write_text("mine")
    save(result := local(), out)
    assert {path.name for path in out.iterdir()} == {*contents(result), "table-9-mine.csv"}


@pytest.mark.slow
def test_the_trial_s_demo_is_a_real_study_whose_files_are_verified(lab, cli, trial):
    assert "Odds ratio" in lab.start("demo", "--trial", "--dir", "demo").ends().out
    study = Path("demo/coordinator/study")
    result = gramfed.load(study)
    assert not result.failed and not result.remedies
    np.testing.assert_allclose(result.models["adjusted"].coef, trial.models["adjusted"].coef, rtol=1e-7)
    assert "Verified" in cli("verify", "--dir", study).out
    packed = (study / "publication.zip").read_bytes()
    assert packed == contents(result)["publication.zip"]
    (study / "publication.zip").write_bytes(b"edited")
    assert "publication.zip was changed" in cli("verify", "--dir", study, status=1).err
    (study / "publication.zip").write_bytes(packed)
    (study / "tables.docx").write_bytes(b"edited")
    assert "tables.docx was changed" in cli("verify", "--dir", study, status=1).err


@pytest.mark.parametrize("name", ["report.html", "tables.docx", "result.json", "models.csv", "table-1-main.csv"])
def test_a_user_s_own_file_is_not_replaced(tmp_path, name):
    (tmp_path / name).write_text("mine")
    with pytest.raises(StorageError, match=f"holds no result of gramfed, but has {name}"):
        save(local(), tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: "mine"}


@pytest.mark.parametrize(
    "command",
    [
        "local --data=absent.csv --out=out",
        "analyze absent --out=out",
        "ask --out=out",
        "coordinator --sites=a,b,c --dir=out",
    ],
)
def test_a_folder_with_a_user_s_own_file_is_refused_before_any_work(cli, command):
    Path("out").mkdir()
    Path("out/report.html").write_text("mine")
    assert "but has report.html" in cli(*command.split(), status=1).err
    assert [path.name for path in Path("out").iterdir()] == ["report.html"]


def test_a_site_refuses_such_a_folder_before_it_reads_its_data(tmp_path):
    (tmp_path / "tables.docx").write_text("mine")
    client = ClientOptions(SimpleNamespace(role=None), out=tmp_path)
    with pytest.raises(StorageError, match=r"but has tables\.docx"):
        take_part(client, pytest.fail, None)


def test_other_files_and_a_write_that_was_cut_short_are_no_obstacle(tmp_path):
    (tmp_path / "table-one.csv").write_text("mine")
    save(result := local(), tmp_path)
    (tmp_path / "moments.bin").unlink()
    (tmp_path / "result.json").rename(partial_path(tmp_path / "result.json"))
    save(result, tmp_path)
    assert gramfed.load(tmp_path).n == result.n and (tmp_path / "table-one.csv").read_text() == "mine"


def test_warnings_run_from_no_estimate_through_lost_rows_to_notes():
    rows = patients(0).assign(z=lambda rows: rows.z.mask(rows.index < 40), twice=lambda rows: 2 * rows.x)
    formulas = ("y ~ x + z + twice", {"formula": "y ~ x", "family": "binomial", "subset": "x > 99"})
    page = contents(local(*formulas, sites=[rows], rows="own"))["report.html"].decode()
    failure, lost, note = re.findall("<li>(.*?)</li>", page)[:3]
    assert "has no estimate" in failure and lost.startswith("Only 80 of 120 rows") and "twice" in note


def test_a_table_is_captioned_by_its_own_name():
    tables = [{"name": "adverse_events", "columns": ["died"], "by": "arm"}, {"columns": ["x"]}]
    page = contents(local(table=tables))["report.html"].decode()
    assert re.findall(r"<b>Table \d\.</b> ([^<]*)", page) == ["Adverse events by arm", "Characteristics"]


def test_the_publication_is_the_same_on_windows_and_on_another_day(trial, files, monkeypatch):
    monkeypatch.setattr("zipfile.sys", SimpleNamespace(platform="win32"))
    assert contents(trial)["publication.zip"] == files["publication.zip"]
    with zipfile.ZipFile(io.BytesIO(files["tables.xlsx"])) as book:
        assert set(re.findall(rb"(\d{4})-\d\d-\d\dT", book.read("docProps/core.xml"))) == {b"1980"}


def test_a_study_with_no_small_count_does_not_import_scipy(tmp_path):
    patients(0).to_csv(tmp_path / "a.csv", index=False)
    script = """
import dataclasses, sys, gramfed
from gramfed.operations.result_files import contents
contents(dataclasses.replace(gramfed.local("a.csv", {"columns": ["x", "y"]}), min_count=3, min_rows=10))
assert "scipy" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=100)
