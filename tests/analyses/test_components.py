"""`components`: against the singular value decomposition of the pooled rows, which is how prcomp works."""

import numpy as np
import pandas as pd
import pytest

import gramfed
from gramfed import GramfedError
from gramfed_core.analyses.components.krylov import KrylovBasis
from gramfed_core.moments import codec
from gramfed_core.plan import parse_plan, plan_from, plan_text
from gramfed_core.protocol import masks
from support.memory import Board, Site, finish


def table_of(rows, width, signals=(9, 7, 5, 4)):
    random = np.random.default_rng(2)
    factors = (random.normal(size=(rows, len(signals))) * signals) @ random.normal(size=(len(signals), width))
    values = 100 + factors / 10 + random.normal(size=(rows, width))
    return pd.DataFrame(values, columns=[f"x{i}" for i in range(width)])


def split(table):
    return [table.iloc[::3], table.iloc[1::3, ::-1], table.iloc[2::3]]


def prcomp(table, count, *, scaled=False):
    centred = table - table.mean()
    _, values, vectors = np.linalg.svd(centred / table.std() if scaled else centred, full_matrices=False)
    return values[:count] / np.sqrt(len(table) - 1), vectors[:count].T, values[:count] ** 2 / (values**2).sum()


def distances(found, expected):
    return np.linalg.norm(found - expected * np.sign((found * expected).sum(axis=0)), axis=0)


def assert_agrees(pca, table, count, **how):
    sdev, loadings, share = prcomp(table, count, **how)
    np.testing.assert_allclose([pca.sdev, pca.share], [sdev, share], 1e-5)
    assert distances(pca.loadings, loadings).max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "width", "scaled"), [(30, 2_100, False), (300, 400, True), (200, 5, False)])
def test_the_components_are_prcomp_s(rows, width, scaled):
    table = table_of(rows, width) * np.resize([1, 1, 1e3 if scaled or width == 5 else 2], width)
    result = gramfed.local(split(table), {"components": 4, "columns": "x*", "pca_correlation": scaled})
    assert result.columns == tuple(table.columns)
    assert_agrees(result.pca_correlation if scaled else result.pca, table, 4, scaled=scaled)
    np.testing.assert_allclose([result.mean, result.sd], [table.mean(), table.std()])
    assert result.components.converged
    assert not result.covariance.size


def test_a_study_leaves_out_rare_and_empty_columns_and_fills_small_gaps(tmp_path):
    table = table_of(60, 40)
    table["x0"] = 1.0 * (table.index == 3)
    table.loc[:9, "x1"] = table.loc[7, "x2"] = np.nan
    sites = [Site(name, part, tmp_path, trust="members") for name, part in zip("abc", split(table), strict=True)]
    result = finish(Board(list("abc"), components=3), sites)[0]
    assert set(result.components.left_out) == {"x0", "x1"}
    assert_agrees(result.pca, table.fillna(table.mean()).iloc[:, 2:], 3)
    assert any("counts as its column's mean" in warning for warning in result.warnings)


def test_components_that_do_not_converge_say_how_far_they_got(monkeypatch):
    monkeypatch.setattr("gramfed_core.analyses.components.analysis._MOST_SPARE", 10)
    table = table_of(400, 500, signals=(9,))
    result = gramfed.local(split(table), {"components": 5})
    found, (sdev, loadings, _) = result.components, prcomp(table, 5)
    assert result.rounds == 9
    assert not found.converged
    assert any("did not converge to three digits: PC2" in warning for warning in result.warnings)
    assert (distances(result.pca.loadings, loadings) <= found.loading_error + 1e-6).all()
    assert (1 - found.sdev / sdev <= found.sdev_error + 1e-6).all()


@pytest.mark.parametrize(("factor", "shift"), [(1e-25, 0), (1e22, 0), (1, 1e11)])
def test_the_rounded_products_suit_any_scale(factor, shift):
    table = table_of(60, 200) * factor + shift
    assert_agrees(gramfed.local(split(table.assign(zero=0.0)), {"components": 3}).pca, table.assign(zero=0.0), 3)


@pytest.mark.parametrize("factor", [1e-34, 1e-38, 1e-40])
def test_columns_too_small_for_the_sums_are_refused(factor):
    with pytest.raises(gramfed.GramfedError, match="must be rescaled"):
        gramfed.local(split(table_of(60, 200) * factor), {"components": 3})


def test_one_column_on_a_far_larger_scale_leaves_the_later_components_their_digits():
    table = table_of(300, 400)
    table["x0"] *= 1e6
    assert_agrees(gramfed.local(split(table), {"components": 4}).pca, table, 4)


def test_the_total_of_whole_numbers_shows_nothing_but_their_sums():
    parts = np.random.default_rng(0).choice([-(2**61), -1, 0, 1, 2**61], size=(3, 1_001))
    total = masks.Sum(codec.encode([parts[0]]))
    for part in parts[1:]:
        total.add(codec.encode([part]))
    assert total.to_bytes() == codec.encode([parts.sum(axis=0)])
    np.testing.assert_array_equal(codec.decode_whole(total.to_bytes())[:1_001], parts.sum(axis=0))


def test_components_that_stand_out_take_a_narrow_block(monkeypatch):
    monkeypatch.setattr("gramfed_core.analyses.components.analysis._FEWER_NUMBERS", 0)
    widths, add = set(), KrylovBasis.add
    monkeypatch.setattr(KrylovBasis, "add", lambda self, *both: widths.add(len(both[0])) or add(self, *both))
    table = table_of(150, 300, signals=(20, 15))
    assert_agrees(gramfed.local([table], {"components": 2}).pca, table, 2)
    assert widths == {12}


def test_there_are_no_more_components_than_the_rows_allow():
    result = gramfed.local(split(table_of(6, 30)), {"components": 10})
    assert_agrees(result.pca, table_of(6, 30), 5)
    assert any("only 5 components" in warning for warning in result.warnings)


def test_the_next_block_does_not_depend_on_the_order_of_a_product_s_sums():
    """Another machine's BLAS adds in another order."""
    random, basis = np.random.default_rng(0), KrylovBasis(3_000)
    block = basis.next_block(random.normal(size=(12, 3_000)))
    order = random.permutation(3_000)
    np.testing.assert_array_equal(block @ block.T, block[:, order] @ block[:, order].T)
    np.testing.assert_allclose(block @ block.T, np.eye(12), atol=1e-6)


def test_the_plan_and_the_result_survive_being_written(tmp_path):
    keys = {"components": 2, "columns": ["x1*", "x2"], "model": [{"formula": "x3 ~ x4"}]}
    stated = plan_from(keys | {"sites": list("abc")})
    assert parse_plan(plan_text(stated)) == stated
    gramfed.local(split(table := table_of(30, 12)), keys).save(tmp_path)
    result = gramfed.load(tmp_path)
    assert_agrees(result.pca, table[["x2", "x1", "x10", "x11"]], 2)
    assert result.frame("pca", library="pandas").shape == (4, 2)
    assert result.components.n == result.models["main"].n == 30
    assert "PC2" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("keys", [{"components": 0}, {"components": 2, "shrinkage": {}}, {"components": "2"}])
def test_a_faulty_plan_is_refused(keys):
    with pytest.raises(GramfedError, match="components"):
        plan_from(keys | {"sites": list("abc")})
