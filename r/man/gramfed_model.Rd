\name{gramfed_model}
\alias{gramfed_model}
\alias{anova.gramfed_model}
\alias{predict.gramfed_model}
\alias{coef.gramfed_model}
\alias{confint.gramfed_model}
\alias{nobs.gramfed_model}
\alias{print.gramfed_model}
\alias{print.summary.gramfed_model}
\alias{summary.gramfed_model}
\alias{tidy}
\alias{tidy.gramfed_model}
\alias{vcov.gramfed_model}
\title{A Fitted Model}
\description{
  It has methods for \code{print}, \code{summary}, \code{coef}, \code{vcov}, \code{nobs}, \code{confint} and
  \code{tidy}. \code{$model} holds all that gramfed says of the model, and \code{$result} its whole result.
  Where they apply, the summary has \code{diagnostics} of instruments, \code{heterogeneity} and \code{imputation}.
}
\usage{
\method{anova}{gramfed_model}(object, ...)

\method{predict}{gramfed_model}(object, newdata, type = c("link", "response"), se.fit = FALSE,
        interval = c("none", "confidence", "prediction"), level = 0.95, ...)

\method{confint}{gramfed_model}(object, parm, level = 0.95, ...)

\method{tidy}{gramfed_model}(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...)
}
\arguments{
  \item{object, x}{What \code{\link{fed_lm}} or \code{\link{fed_glm}} returns.}
  \item{parm}{The names or numbers of some terms.}
  \item{level, conf.level}{Only 0.95, except in \code{predict}.}
  \item{newdata, type, se.fit, interval}{As for \code{\link{predict.lm}} and \code{\link{predict.glm}}.}
  \item{conf.int}{Whether to add the intervals.}
  \item{exponentiate}{Whether to give odds or rate ratios.}
  \item{\dots}{For \code{anova}, a second fit.}
}
\details{
  The intervals are Wald's, so for a generalised linear model they are those of \code{\link{confint.default}}.
  \code{anova} gives Wald's test of each term given the others (type II), or the likelihood-ratio test of two fits.
  A term with no estimate has \code{NA}.
}
\value{\code{confint} gives a matrix, and \code{tidy} a data frame with a row for each term.}
