# Tests and predictions of a fitted model, by way of `gramfed examine`. They ask no site.

# Writes the fits' files into a temporary folder, as 1, 2 and so on, and returns the command's table.
examine <- function(fits, flags = NULL, newdata = NULL) {
  folder <- tempfile("gramfed")
  on.exit(unlink(folder, recursive = TRUE))
  for (i in seq_along(fits)) {
    dir.create(file.path(folder, i), recursive = TRUE)
    for (name in KEPT_FILES) writeBin(fits[[i]]$files[[name]], file.path(folder, i, name))
  }
  if (!is.null(newdata)) write_rows(newdata, file.path(folder, "newdata.csv"))
  text <- run_gramfed(fits[[1]]$command, c("examine", "1", flag("model", fits[[1]]$model[["name"]]), flags), folder)
  found <- utils::read.csv(text = text, check.names = FALSE, encoding = "UTF-8")
  found[is.na(found)] <- NA # and not NaN
  found
}

# With all digits, and with a column of row numbers, so that no line is empty.
write_rows <- function(rows, path) {
  is_plain <- function(column) is.double(column) && !is.object(column)
  rows[] <- lapply(rows, function(column) if (is_plain(column)) sprintf("%.17g", column) else column)
  utils::write.csv(cbind(`row of newdata` = seq_len(nrow(rows)), rows), path, row.names = FALSE, fileEncoding = "UTF-8")
}

anova.gramfed_model <- function(object, ...) {
  others <- list(...)
  if (length(others) > 1 || !all(vapply(others, inherits, NA, "gramfed_model"))) {
    refuse("anova() takes one fit, or two that are nested.")
  }
  found <- examine(c(list(object), others), if (length(others)) "--against=2")
  table <- found[c("df", if (has_f <- !is.null(found[["df_denominator"]])) "df_denominator", "statistic", "p_value")]
  names(table) <- if (has_f) c("Df", "Res.Df", "F", "Pr(>F)") else c("Df", "Chisq", "Pr(>Chisq)")
  if (!length(others)) rownames(table) <- found$term
  heading <- if (length(others)) found$term else "Wald test of each term, given the others (type II)"
  structure(table, heading = paste0(heading, "\n"), class = c("anova", "data.frame"))
}

predict.gramfed_model <- function(object, newdata, type = c("link", "response"), se.fit = FALSE,
                                  interval = c("none", "confidence", "prediction"), level = 0.95, ...) {
  if (missing(newdata)) {
    refuse("No row leaves a site, so predict() needs `newdata`. For the sites' own rows, use it in `derive`.")
  }
  if (...length()) {
    refuse("predict() takes newdata, type, se.fit, interval and level, and no other argument.")
  }
  newdata <- as.data.frame(newdata, check.names = FALSE)
  interval <- match.arg(interval)
  flags <- c(
    "--data=newdata.csv", flag("scale", match.arg(type)), if (one_flag(se.fit, "se.fit")) "--se",
    if (interval != "none") flag("interval", interval), flag("level", as.character(level))
  )
  found <- as.matrix(examine(list(object), flags, newdata))
  rownames(found) <- rownames(newdata)
  by_row <- function(name) stats::setNames(found[, name], rownames(found))
  if (!is.null(object$model[["outcome_levels"]]) && ncol(found) > 1) {
    return(found)
  }
  fit <- by_row("estimate")
  if (interval != "none") fit <- cbind(fit = fit, lwr = found[, 3], upr = found[, 4])
  if (se.fit) list(fit = fit, se.fit = by_row("std_error")) else fit
}
