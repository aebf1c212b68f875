"""Differential privacy in words: what would leave a site, and what a result promises."""

from collections.abc import Iterator

import numpy as np

from gramfed.render import covariance
from gramfed_core.engine import digits
from gramfed_core.engine.display import Caption, Part
from gramfed_core.engine.outline import Outline
from gramfed_core.result import Result


def noisy_sums(outline: Outline) -> Iterator[str]:
    """Describe each sum that a plan with `[privacy]` takes from a site."""
    from gramfed_core.analyses.noisy.driver import NoisyDriver

    driver = NoisyDriver(outline)
    for analysis, each in driver.measurements.items():
        rounds = len(driver.estimators[analysis].shares)
        times = f", and then the model's score and information in {rounds - 1} more rounds" * (rounds > 1)
        yield f"for {analysis.label}: {each.query.describe()}, over {each.rows.describe()}{times}"


def guarantee_parts(result: Result) -> Iterator[Part]:
    """State a result's guarantee, and the noise in its means. Each other estimate states its own noise."""
    if (privacy := result.privacy) is None:
        return
    yield from privacy.lines()
    if privacy.mean_ci is not None and privacy.mean_noise_share is not None:
        columns = covariance.names(result), result.mean, result.sd, privacy.mean_ci, privacy.mean_noise_share
        table = [["Variable", "Mean (95% CI)", "Noise"]]
        for name, mean, sd, (low, high), share in zip(*columns, strict=True):
            table.append([name, digits.with_interval(mean, low, high, digits.decimals(sd)), digits.percent(share, 0)])
        yield from (Caption("Means, with the share of each interval's variance that is noise"), table)
    if privacy.correlation_noise_share is not None and len(result.columns) > 1:
        shares = privacy.correlation_noise_share[np.triu_indices(len(result.columns), 1)]
        low, high = (digits.percent(each, 0) for each in (shares.min(), shares.max()))
        yield f"Noise is {low} to {high} of the variance in the correlations' intervals. Components have no intervals."
