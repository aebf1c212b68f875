\name{fed_coxph}
\alias{fed_coxph}
\alias{fed_survfit}
\alias{nobs.gramfed_survfit}
\alias{plot.gramfed_survfit}
\alias{print.gramfed_survfit}
\alias{summary.gramfed_survfit}
\alias{tidy.gramfed_survfit}
\title{Survival in the Rows of All Sites}
\description{A Cox model with Efron's method for ties, or Kaplan-Meier curves with the log-rank test.}
\usage{
fed_coxph(formula, net, times = NULL, subset = NULL, robust = FALSE, cluster = NULL,
          levels = NULL, batch = NULL, wait = TRUE, heterogeneity = NULL,
       impute = NULL, seed = NULL)

fed_survfit(formula, net, times = NULL, subset = NULL, levels = NULL, batch = NULL,
            wait = TRUE)
}
\arguments{
  \item{formula}{With \code{Surv(time, status)} on its left. In a Cox model, \code{strata("@site")} gives each site
    a baseline of its own, and the fit is exact. With a baseline that the sites share it is a close approximation.}
  \item{net}{What \code{\link{connect}} returns.}
  \item{times}{Follow-up ends at the last of these, and a curve is reported at each. By default it is reported at
    every distinct time. Nothing is rounded.}
  \item{robust}{Whether to give robust standard errors.}
  \item{subset, cluster, levels, batch, wait, heterogeneity, impute, seed}{As for \code{\link{fed_lm}}.}
}
\value{
  \code{fed_coxph} gives a \code{\link{gramfed_model}}. Its summary has the tests of proportional hazards as \code{zph}.

  \code{fed_survfit} gives an object with the methods \code{print}, \code{plot} and \code{nobs}. \code{tidy} and
  \code{summary} give a data frame with a row for each group and time, in which \code{std.error} is that of the
  survival itself. \code{$curve} holds all that gramfed reports.
}
\examples{
\dontrun{
net <- connect("analyst.invite")
summary(fed_coxph(Surv(time, status) ~ age + arm + strata("@site"), net))
plot(fed_survfit(Surv(time, status) ~ arm, net, times = seq(30, 720, 30)))
}
}
