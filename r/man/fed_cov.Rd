\name{fed_cov}
\alias{fed_cov}
\alias{as.matrix.gramfed_cov}
\alias{nobs.gramfed_cov}
\alias{print.gramfed_cov}
\alias{summary.gramfed_cov}
\alias{tidy.gramfed_cov}
\title{Means, Covariances and Correlations over All Sites}
\description{Of the rows that are complete in these columns.}
\usage{
fed_cov(columns, net, levels = NULL, batch = NULL, wait = TRUE, ...)
}
\arguments{
  \item{columns}{Their names, or a formula such as \code{~ age + bmi}.}
  \item{net, levels, batch, wait, \dots}{As for \code{\link{fed_lm}}.}
}
\value{
  A list with \code{cov}, \code{cor}, \code{center} and \code{n.obs}, as \code{\link{cov.wt}} gives, and with
  \code{sd} and gramfed's whole \code{result}. It has methods for \code{print}, \code{summary}, \code{tidy},
  \code{nobs} and \code{as.matrix}. With \code{components = k}, it has \code{sdev} and \code{rotation} in place of the
  matrices, as \code{\link{prcomp}} gives.
}
\examples{
\dontrun{
found <- fed_cov(~ age + bmi + sbp, connect("analyst.invite"))
princomp(covmat = found)
}
}
