"""`Likelihood`: a family that is given by each row's log-likelihood and its first two derivatives."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from gramfed_core.analyses.families import Family
from gramfed_core.array_types import Floats
from gramfed_core.data.features import Block, Feature
from gramfed_core.frozen import frozen


@frozen
class Likelihood(Family, ABC):
    """Subclass this, and name the subclass in `FAMILIES`. Weights, offsets and standard errors are handled for it.

    Its methods take a block of n rows. `y` is their outcome: a number, or the place of a category's level. `eta` is
    their linear predictor, or has a row for each if there are several. A value may be NaN or infinite where the
    parameters are out of range, and the step that led there is then shortened.
    """

    further: tuple[float, ...] = ()  # the values of the parameters beside the coefficients, at this step
    levels: tuple[str, ...] = ()  # the outcome's, if `for_levels` keeps them

    method = "gramfed_core.analyses.likelihoods.method:MaximumLikelihood"
    takes_category = False
    stays_finite: ClassVar[bool] = False  # whether it keeps its own values in range, which spares a check of each

    @property
    def predictors(self) -> tuple[str, ...]:
        """The names of its linear predictors. Each has a coefficient for every term."""
        return ("",)

    @property
    def further_names(self) -> tuple[str, ...]:
        """The names of its further parameters. Each should be on a scale where 1 is a large step, such as a log's."""
        return ()

    def check(self, block: Block, outcome: Feature, weights: Feature | None, *, robust: bool) -> None:
        """Refuse, with `block.require`, an outcome that the likelihood cannot have."""

    @abstractmethod
    def start(self, y: Floats, trials: Floats | float) -> Floats:
        """Return a finite linear predictor near each row's outcome. The fit starts from its regression on the terms."""

    def further_start(self, spread: float, shares: Floats) -> ArrayLike:
        """Return the further parameters' start, from that regression's residual SD and the shares of any levels."""
        return np.zeros(len(self.further_names))

    @abstractmethod
    def loglik(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's log-likelihood."""

    def loss(self, y: Floats, eta: Floats) -> Floats:
        """Return each row's −2·log-likelihood, less any constant that would cost it digits."""
        return -2 * self.loglik(y, eta)

    @abstractmethod
    def derivatives(self, y: Floats, eta: Floats) -> tuple[Floats, Floats]:
        """Return the score and the information in η. With m predictors, their shapes are (m, n) and (m, m, n).

        The information is minus the second derivative, and weighs the row. Where that can be negative, give its
        expectation.
        """

    def further_derivatives(self, y: Floats, eta: Floats) -> tuple[ArrayLike, ArrayLike, ArrayLike]:
        """Return the score and the information in the q further parameters, and the information that they share with η.

        Their shapes are (q, n), (q, q, n) and (q, m, n). An axis of length 1 may be left out.
        """
        return (), (), ()
