"""[[covariance]]: against pandas within each group."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from support.memory import Board, Site, finish

TABLE = pd.DataFrame(np.random.default_rng(3).normal(size=(60, 3)), columns=list("xyz")).assign(
    sex=["other", *np.resize(["f", "m"], 59)]
)
SITES = [TABLE.iloc[i::3] for i in range(3)]
PLAN = {
    "columns": list("xyz"),
    "levels": {"sex": ["f", "m", "other", "none"]},
    "covariance": [{"name": "c", "by": "sex"}],
}


def test_each_group_has_its_own_covariance_and_a_small_one_is_hidden(tmp_path):
    sites = [Site(name, table, tmp_path, trust="members") for name, table in zip("abc", SITES, strict=True)]
    found = finish(Board(list("abc"), **PLAN), sites)[0].covariances["c"]
    for i, group in enumerate("fm"):
        rows = TABLE[TABLE.sex == group][list("xyz")]
        np.testing.assert_allclose([found.covariance[i], found.correlation[i]], [rows.cov(), rows.corr()])
        np.testing.assert_allclose(found.mean[i], rows.mean())
    assert found.sizes == (30, 29, 1, 0)
    assert np.isnan(found.mean[2:]).all()


def test_its_own_columns_are_saved_and_reported(tmp_path):
    keys = {"levels": PLAN["levels"], "covariance": {"name": "c", "by": "sex", "columns": ["z", "x"]}}
    gramfed.local(SITES, keys).save(tmp_path)
    found = gramfed.load(tmp_path).covariances["c"]
    np.testing.assert_allclose(found.covariance[1], TABLE[TABLE.sex == "m"][["z", "x"]].cov())
    assert "Covariances in m" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("table", "words"), [({}, "must name a category"), ({"by": "x"}, r"needs \[levels\]")])
def test_it_needs_a_category(table, words):
    with pytest.raises(GramfedError, match=words):
        gramfed.local(SITES, PLAN | {"covariance": [table]})


@pytest.mark.slow
def test_the_guide_s_r_code_gives_the_answers_of_the_pooled_rows(tmp_path):
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    guide = (Path(__file__).parents[2] / "docs" / "guide" / "covariances.md").read_text(encoding="utf-8")
    random = np.random.default_rng(0)
    items = pd.DataFrame(
        random.normal(size=(300, 1)) + random.normal(size=(300, 6)), columns=[f"q{i}" for i in "123456"]
    )
    (table := items.assign(sex=np.resize(["female", "male"], 300))).to_csv(tmp_path / "rows.csv", index=False)
    gramfed.local([table[:100], table[100:]], re.findall(r"```toml\n(.*?)```", guide, re.DOTALL)[-1]).save(tmp_path)
    script = """
    if (!all(c("lavaan", "jsonlite") %in% rownames(installed.packages()))) quit(status = 77)
    GUIDE
    rows <- read.csv("rows.csv"); same <- function(a, b) stopifnot(all.equal(c(a), c(b), tolerance = 1e-4))
    same(alpha, 6 / 5 * (1 - sum(sapply(rows[1:6], var)) / var(rowSums(rows[1:6]))))
    same(factors$loadings, factanal(rows[1:6], 1)$loadings)
    same(lavaan::coef(fit), lavaan::coef(lavaan::cfa(model, rows)))
    same(lavaan::coef(equal), lavaan::coef(lavaan::cfa(model, rows, group = "sex", group.equal = "loadings")))
    """.replace("GUIDE", "\n".join(re.findall(r"```r\n(.*?)```", guide, re.DOTALL)))
    (tmp_path / "guide.R").write_text(script)
    done = subprocess.run(["Rscript", "guide.R"], cwd=tmp_path, capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("needs lavaan and jsonlite")
    assert not done.returncode, done.stderr
