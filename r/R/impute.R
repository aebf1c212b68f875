# Multiple imputation.

# By term, in the columns of mice::pool.
imputation_figures <- function(fit) {
  found <- fit$model[["imputation"]]
  if (!is.null(found)) do.call(cbind, lapply(found[c("df", "riv", "fmi")], numbers, term_names(fit)))
}
