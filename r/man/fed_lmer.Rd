\name{fed_lmer}
\alias{fed_lmer}
\alias{fed_glmer}
\title{Fit a Model with Random Effects}
\description{A linear model by REML, or a logistic model by adaptive Gauss-Hermite quadrature.}
\usage{
fed_lmer(formula, net, subset = NULL, levels = NULL, batch = NULL, wait = TRUE, ...)

fed_glmer(formula, family = stats::binomial, net, weights = NULL, subset = NULL,
          levels = NULL, batch = NULL, wait = TRUE, ...)
}
\arguments{
  \item{formula}{With one term \code{(1 | unit)}, or \code{(1 | "@site")} for the sites. A linear model may have
    slopes, as in \code{(1 + month | unit)}.}
  \item{family}{Only \code{binomial}, with the logit link.}
  \item{net, weights, subset, levels, batch, wait, \dots}{As for \code{\link{fed_lm}}.}
}
\value{
  A \code{\link{gramfed_model}}, whose \code{coef} gives the fixed effects. Its summary has \code{sigma.unit} and the
  intraclass correlation \code{icc} or, with slopes, the effects' covariance \code{varcor}.
}
\examples{
\dontrun{
net <- connect("analyst.invite")
summary(fed_lmer(sbp ~ month + arm + (1 | patient), net))
fed_glmer(died ~ age + arm + (1 | "@site"), binomial, net)
}
}
