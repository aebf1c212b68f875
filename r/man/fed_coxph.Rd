\name{fed_coxph}
\alias{fed_coxph}
\alias{fed_survfit}
\alias{fed_basehaz}
\alias{nobs.gramfed_survfit}
\alias{plot.gramfed_survfit}
\alias{print.gramfed_survfit}
\alias{summary.gramfed_survfit}
\alias{tidy.gramfed_survfit}
\title{Survival in the Rows of All Sites}
\description{A Cox or Fine-Gray model; or Kaplan-Meier curves or cumulative incidence, with their tests.}
\usage{
fed_coxph(formula, net, times = NULL, subset = NULL, robust = FALSE, cluster = NULL,
          levels = NULL, batch = NULL, wait = TRUE, weights = NULL, ties = NULL,
          cause = NULL, ...)

fed_survfit(formula, net, times = NULL, subset = NULL, levels = NULL, batch = NULL,
            wait = TRUE, weights = NULL, rmst = NULL, ...)

fed_basehaz(fit)
}
\arguments{
  \item{formula}{With \code{Surv(time, status)} or \code{Surv(start, stop, status)} on its left.
    In a Cox model, \code{strata("@site")} gives each site
    a baseline of its own, and the fit is exact. With a baseline that the sites share it is a close approximation.}
  \item{net}{What \code{\link{connect}} returns.}
  \item{times}{Follow-up ends at the last of these, and a curve is reported at each. By default it is reported at
    every distinct time. Nothing is rounded.}
  \item{robust}{Whether to give robust standard errors.}
  \item{ties}{\code{"efron"} or \code{"breslow"}.}
  \item{cause}{For Fine and Gray's model, a level of the status. Its first level is censoring.}
  \item{rmst}{The time up to which the restricted mean survival is given.}
  \item{fit}{What \code{fed_coxph} returns.}
  \item{weights, subset, cluster, levels, batch, wait, \dots}{As for \code{\link{fed_lm}}.}
}
\value{
  \code{fed_coxph} gives a \code{\link{gramfed_model}}. Its summary has the tests of proportional hazards as \code{zph}.

  \code{fed_survfit} gives an object with the methods \code{print}, \code{plot} and \code{nobs}. \code{tidy} and
  \code{summary} give a data frame with a row for each group and time, in which \code{std.error} is that of the
  survival itself. \code{$curve} holds all that gramfed reports. With competing risks, pass \code{cause} to
  \code{tidy}, \code{summary} or \code{plot} for that cause's cumulative incidence.

  \code{fed_basehaz} gives the cumulative hazard where the linear predictor is 0, as \code{basehaz(centered = FALSE)}.
  A row's risk is \code{1 - exp(-hazard * exp(lp))}.
}
\examples{
\dontrun{
net <- connect("analyst.invite")
summary(fed_coxph(Surv(time, status) ~ age + arm + strata("@site"), net))
plot(fed_survfit(Surv(time, status) ~ arm, net, times = seq(30, 720, 30)))
}
}
