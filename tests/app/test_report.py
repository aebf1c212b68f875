import base64
import csv
import html
import os
import re
import shutil
import struct
import subprocess
import zlib
from dataclasses import replace

import numpy as np
import pytest

import gramfed
from gramfed.operations.result_files import save
from gramfed.render.figures.heatmap import heat_map
from gramfed.render.report.methods import methods
from gramfed.render.report.page import page
from support.data import HOSPITALS, numbers, patients

HOSTILE = ["<script>document.title='run'</script>", "=1+1", '"><img src=x>', "@SUM(A1)", "a;=2", "-x", "+y"]


def hostile():
    table = numbers(0, 80, len(HOSTILE)).set_axis(HOSTILE, axis=1)
    formula = "`=1+1` ~ " + " + ".join(f"`{name}`" for name in HOSTILE if name != "=1+1")
    return gramfed.local(
        table, {"name": HOSTILE[0], "columns": HOSTILE, "model": [{"name": HOSTILE[2], "formula": formula}]}
    )


def test_names_cannot_become_formulas_in_the_csv_files(tmp_path):
    save(hostile(), tmp_path)
    for name in ("covariance.csv", "correlation.csv", "models.csv"):
        for separator in ",;":
            with (tmp_path / name).open() as file:
                texts = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
            assert not [cell for cell in texts if re.match(r"[=+@]|-\D", cell)]
    assert set(gramfed.load(tmp_path).columns) == set(HOSTILE)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
@pytest.mark.slow
def test_the_page_loads_in_chromium_and_names_stay_text(tmp_path):
    save(hostile(), tmp_path)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (
        os.name == "posix" and not os.geteuid()
    )
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "report.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    markup = re.sub(r'="[^"]*"', "", dom)
    assert markup.count("<svg") == 3 and "<script" not in markup and "<img" not in markup
    assert f"<h1>{html.escape(HOSTILE[0], quote=False)}</h1>" in dom


def test_the_page_has_all_its_parts_and_needs_no_other_file():
    result = gramfed.local(sorted(HOSPITALS.glob("*.csv")), HOSPITALS / "study.toml")
    text = page(replace(result, fingerprint="abc-def", warnings=("Mind the gap.",)))
    for words in (
        "central, north, south",
        f"{result.n:,}",
        "abc-def",
        "Heat map",
        "Scree plot",
        "Mind the gap.",
        "Methods",
    ):
        assert words in text
    assert text.count("Coefficient plot") == 1 and f"{result.correlation[0, 2]:.2f}" in text
    assert not re.search(r'(src|href)="(?!data:)|url\(|@import', text)


@pytest.mark.parametrize("width", [1, 17, 200, 700])
def test_any_width_gives_a_page_of_modest_size(width):
    text = page(gramfed.local(numbers(0, 30, width).assign(same=1.0), {"precision": "fast"}))
    assert f"correlations of {width + 1} columns" in text and len(text) < 1_500_000


def test_the_methods_paragraph_is_true_of_this_study():
    sites = [patients(0), patients(1)]
    models = [{"formula": "y ~ x", "effects": "fixed", "unit": "ward", "errors": "cluster"}]
    result = gramfed.local(sites, {"model": models, "precision": "fast"})
    text = methods(result)
    for words in (
        "240 rows from 2 sites",
        "fixed effects by ward within site (24 units)",
        "23 degrees",
        "unmasked",
        "within one site",
    ):
        assert words in text
    assert "Bonawitz" not in text and "Bootstrap" not in text and "without rounding" not in text
    assert "Bonawitz" in methods(replace(result, fingerprint="f"))


def test_bootstrap_intervals_reach_the_page_the_terminal_and_the_tidy_file(tmp_path, cli):
    patients(0, 600).to_csv("a.csv", index=False)
    (tmp_path / "plan.toml").write_text('[[model]]\nformula = "y ~ x"\n[bootstrap]')
    shown = cli("local", "--data=a.csv", "--plan=plan.toml", "--out=.").out
    resampled = gramfed.load(".").bootstrap
    for end in (*resampled.covariance_ci[0, 1], *resampled.coef_ci["main"][1]):
        assert f"{end:.4g}" in shown and f"{end:.4g}" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "models.csv").read_text().endswith("{},{}\n".format(*resampled.coef_ci["main"][1]))


def test_a_large_heat_map_has_each_correlation_in_its_colour():
    matrix = np.eye(20)
    matrix[0, 1], matrix[19, 2] = -1, np.nan
    picture = heat_map([f"x{i}" for i in range(20)], matrix)
    png, chunks = base64.b64decode(re.search('base64,([^"]+)', picture)[1])[8:], {}
    while png:
        size = int.from_bytes(png[:4])
        chunks[png[4:8]], png = png[8 : 8 + size], png[12 + size :]
    assert struct.unpack(">IIBB", chunks[b"IHDR"][:10]) == (20, 20, 8, 3)
    shades = np.frombuffer(zlib.decompress(chunks[b"IDAT"]), np.uint8).reshape(20, 21)[:, 1:]
    pixels = np.frombuffer(chunks[b"PLTE"], np.uint8).reshape(-1, 3)[shades]
    orange, white, blue, grey = [140, 62, 4], [248, 248, 246], [18, 72, 140], [170, 170, 170]
    assert pixels[[0, 1, 1, 19], [1, 0, 1, 2]].tolist() == [orange, white, blue, grey]
