# Pooled means, covariances and correlations.

fed_cov <- function(columns, net, levels = NULL, batch = NULL, wait = TRUE, ...) {
  if (inherits(columns, "formula") && length(columns) == 2) {
    columns <- added_names(filled(columns, environment(columns)))
  }
  if (!length(columns) || !is.character(unlist(columns))) {
    refuse("`columns` must be names, as in c(\"age\", \"bmi\") or ~ age + bmi.")
  }
  plan <- list(columns = as.list(unname(columns)), levels = levels_table(levels))
  result <- ask(net, with_keys(plan, list(...), parent.frame()), batch, wait)
  names <- unlist(result[["columns"]])
  found <- if (is.null(result[["components"]])) {
    list(cov = number_matrix(result[["covariance"]], names), cor = number_matrix(result[["correlation"]], names))
  } else { # the matrices were never formed
    pca <- if (isTRUE(result[["components"]][["scaled"]])) result[["pca_correlation"]] else result[["pca"]]
    sdev <- numbers(pca[["sdev"]])
    list(sdev = sdev, rotation = number_matrix(pca[["loadings"]], names, paste0("PC", seq_along(sdev))))
  }
  found <- c(found, list(
    center = numbers(result[["mean"]], names), sd = numbers(result[["sd"]], names), n.obs = result[["n"]],
    result = result
  ))
  structure(found, class = "gramfed_cov")
}

# A list of the names or expressions that + joins.
added_names <- function(term) {
  if (is.call(term) && identical(term[[1]], quote(`+`))) {
    return(do.call(c, lapply(as.list(term)[-1], added_names)))
  }
  list(variable_name(term, "columns"))
}

as.matrix.gramfed_cov <- function(x, ...) {
  if (is.null(x$cov)) refuse("With `components` there is no covariance matrix. The loadings are in $rotation.")
  x$cov
}

nobs.gramfed_cov <- function(object, ...) object$n.obs

print.gramfed_cov <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  what <- if (is.null(x$cov)) "Standard deviations of the principal components of " else "Covariances of "
  cat(what, whose_rows(x$result, x$n.obs), "\n\n", sep = "")
  print(if (is.null(x$cov)) x$sdev else x$cov, digits = digits)
  invisible(x)
}

summary.gramfed_cov <- function(object, ...) data.frame(mean = object$center, sd = object$sd)

tidy.gramfed_cov <- function(x, ...) {
  names <- rownames(as.matrix(x))
  pairs <- which(lower.tri(x$cov, diag = TRUE), arr.ind = TRUE)
  data.frame(
    column1 = names[pairs[, 2]], column2 = names[pairs[, 1]], covariance = x$cov[pairs], correlation = x$cor[pairs]
  )
}
