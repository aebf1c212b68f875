\name{fed_lm}
\alias{fed_lm}
\alias{fed_glm}
\title{Fit a Model to the Rows of All Sites}
\description{Each call is one question to the consortium, which the sites must approve.}
\usage{
fed_lm(formula, net, weights = NULL, subset = NULL, errors = NULL, cluster = NULL,
       effects = NULL, unit = NULL, time = NULL, lags = NULL, method = NULL,
       levels = NULL, batch = NULL, wait = TRUE, ...)

fed_glm(formula, family = stats::gaussian, net, weights = NULL, subset = NULL,
        errors = NULL, cluster = NULL, levels = NULL, batch = NULL, wait = TRUE,
        checks = FALSE, effects = NULL, unit = NULL, time = NULL, ...)
}
\arguments{
  \item{formula}{A model formula. In \code{fed_lm}, instruments follow a bar: \code{y ~ x + w | z + w}.}
  \item{family}{\code{gaussian}, \code{binomial}, \code{binomial("probit")}, \code{poisson} or
    \code{"negative-binomial"}.}
  \item{net}{What \code{\link{connect}} returns.}
  \item{weights}{A column, or an expression of columns.}
  \item{subset}{A condition on the columns.}
  \item{errors}{\code{"classical"}, \code{"hc0"} to \code{"hc3"}, \code{"newey-west"}, \code{"driscoll-kraay"},
    or \code{"cluster"}, which is the default if \code{cluster} is given.}
  \item{cluster, unit}{A column, or \code{"@site"}. Two clusters are written \code{~ firm + year}.}
  \item{time}{The column of periods, whose levels give their order. It allows \code{lag}, \code{lead} and \code{diff}.}
  \item{lags}{Of Newey-West or Driscoll-Kraay errors.}
  \item{method}{\code{"gmm"} for two-step GMM in place of two-stage least squares.}
  \item{effects}{\code{"fixed"}, \code{"twoways"}, \code{"differences"}, \code{"between"} or \code{"random"}, for each
    \code{unit}. A Poisson model takes \code{"fixed"}.}
  \item{checks}{Whether to ask for a binomial model's AUC and calibration, which are then in \code{fit$model$checks}.}
  \item{levels}{A named list with the levels of each category that the codebook lacks, the reference first.}
  \item{batch}{The name of one batch of rows. By default all rows count.}
  \item{wait}{Whether to wait for the sites.}
  \item{\dots}{Any other key of a plan's model, such as \code{impute = 20} or \code{heterogeneity = "arm"}; the plan's
    \code{derive}, \code{require} and \code{sites}; and in \code{plan = list()} its other keys. A one-sided formula is
    an expression of columns. Write a list of one as \code{list("sex")}.}
}
\details{
  A name in \code{formula}, \code{weights}, \code{subset}, \code{cluster} or \code{unit} means a column at the sites.
  For the value of a variable of your own, write \code{.(name)}, as in \code{\link{bquote}}.

  In any expression, \code{predict(score)} and \code{residuals(score)} may name an earlier fit. The question fits it again,
  and warns if other rows have changed it.
}
\value{A \code{\link{gramfed_model}}.}
\examples{
\dontrun{
net <- connect("analyst.invite")
summary(fed_glm(died ~ age + arm, binomial, net))

youngest <- 65
fed_lm(sbp ~ age + arm, net, subset = age >= .(youngest), cluster = ward)
}
}
