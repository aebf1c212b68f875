\name{fed_table}
\alias{fed_table}
\alias{as.matrix.gramfed_table}
\alias{nobs.gramfed_table}
\alias{print.gramfed_table}
\alias{tidy.gramfed_table}
\title{A Table of Columns by Group, over All Sites}
\description{Counts, means, quartiles and standardised differences. Each column uses all the rows that have it.}
\usage{
fed_table(columns, net, by = NULL, subset = NULL, tests = NULL, means = NULL,
          quartiles = NULL, levels = NULL, batch = NULL, wait = TRUE, weights = NULL, ...)
}
\arguments{
  \item{columns}{Their names, or a formula such as \code{~ age + log(crp) + sex | arm}.}
  \item{by}{The category whose levels are the groups, if the formula has no bar.}
  \item{tests}{Whether to compare the groups by t, ANOVA and chi-squared tests.}
  \item{means, quartiles}{Whether to ask for those of the numeric columns. By default it does.}
  \item{net, subset, levels, batch, wait, weights, \dots}{As for \code{\link{fed_lm}}.}
}
\value{
  A list with gramfed's \code{table} and whole \code{result}. \code{tidy} gives a row for each column, level and group,
  with \code{NA} for a hidden number. \code{as.matrix} gives the text that \code{print} shows. There is also \code{nobs}.
}
\examples{
\dontrun{
fed_table(~ age + bmi + smoking | arm, connect("analyst.invite"), tests = TRUE)
}
}
