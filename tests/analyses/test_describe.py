import numpy as np
import statsmodels.formula.api as smf
from scipy import stats

import gramfed
from support.data import patients, pooled
from support.reference import digits

COLUMNS = ["y", "x", "z"]
SITES = [patients(i)[COLUMNS] for i in range(3)]
ALL = pooled(SITES)


def test_components_match_the_singular_values_of_the_rows():
    scales = [1e5, 1, 1e-3]
    result, centred = gramfed.local([site * scales for site in SITES]), (ALL - ALL.mean()) * scales
    for ours, rows in ((result.pca, centred), (result.pca_correlation, centred / centred.std())):
        _, lengths, directions = np.linalg.svd(rows, full_matrices=False)
        assert digits(ours.sdev, lengths / np.sqrt(len(rows) - 1)) >= 10
        assert digits(ours.share, lengths**2 / np.sum(lengths**2)) >= 10
        np.testing.assert_allclose(abs(ours.loadings), abs(directions.T), atol=1e-10)
        assert (ours.loadings.max(axis=0) == abs(ours.loadings).max(axis=0)).all()


def test_partial_correlations_and_intervals():
    result = gramfed.local(SITES)
    residuals = [smf.ols(f"{name} ~ z", ALL).fit().resid for name in ("y", "x")]
    assert digits(result.partial_correlation[0, 1], stats.pearsonr(*residuals).statistic) >= 12
    assert digits(result.correlation_ci[0, 2], stats.pearsonr(ALL.y, ALL.z).confidence_interval()) >= 12
