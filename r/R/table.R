# A table of columns by group.

fed_table <- function(columns, net, by = NULL, subset = NULL, tests = NULL, means = NULL, quartiles = NULL,
                      levels = NULL, batch = NULL, wait = TRUE, weights = NULL, ...) {
  weights <- variable_name(filled(substitute(weights), parent.frame()), "weights")
  by <- filled(substitute(by), parent.frame())
  subset <- filled(substitute(subset), parent.frame())
  if (inherits(columns, "formula") && length(columns) == 2) {
    side <- filled(columns[[2]], environment(columns))
    if (is.call(side) && identical(side[[1]], quote(`|`))) {
      if (!is.null(by)) refuse("The groups are given twice: after the bar, and as `by`.")
      by <- side[[3]]
      side <- side[[2]]
    }
    columns <- added_names(side)
  }
  if (!length(columns) || !is.character(unlist(columns))) {
    refuse("`columns` must be names, as in c(\"age\", \"sex\") or ~ age + sex | arm.")
  }
  table <- list(
    columns = as.list(unname(columns)), by = variable_name(by, "by"), subset = condition_text(subset),
    weights = weights, tests = tests, means = means, quartiles = quartiles
  )
  plan <- with_keys(list(levels = levels_table(levels), table = list(table)), list(...), parent.frame())
  result <- ask(net, plan, batch, wait)
  if (!length(result[["tables"]])) {
    refuse(paste(unlist(result[["failed"]]), collapse = " "))
  }
  structure(list(table = result[["tables"]][[1]], result = result), class = "gramfed_table")
}

nobs.gramfed_table <- function(object, ...) utils::tail(numbers(object$table[["n"]]), 1)

quantile_names <- function(x) {
  as.character(unique(unlist(lapply(x$table[["columns"]], function(column) names(column[["quantiles"]])))))
}

# A row for each column, level and group. A hidden number is NA.
tidy.gramfed_table <- function(x, ...) {
  or_na <- function(values) if (is.null(values)) NA_real_ else numbers(as.list(values))
  quantiles <- quantile_names(x)
  rows_of <- function(name, level) {
    column <- x$table[["columns"]][[name]]
    of_level <- function(key) if (is.na(level)) NA_real_ else numbers(column[[key]][[level]])
    keys <- c("missing", "mean", "sd", "q1", "median", "q3", "quartile_error", "smd")
    if (!is.null(x$table[["weights"]])) keys <- c(keys, "smd_unweighted")
    further <- lapply(stats::setNames(nm = quantiles), function(share) column[["quantiles"]][[share]])
    data.frame(
      column = name, level = level, group = unlist(x$table[["groups"]]), n = numbers(x$table[["n"]]),
      count = of_level("counts"), share = of_level("shares"),
      lapply(c(stats::setNames(column[keys], keys), further), or_na),
      p.value = or_na(column[["test"]][["p"]]), check.names = FALSE
    )
  }
  parts <- lapply(names(x$table[["columns"]]), function(name) {
    levels <- names(x$table[["columns"]][[name]][["counts"]])
    lapply(if (length(levels)) levels else NA_character_, rows_of, name = name)
  })
  do.call(rbind, unlist(parts, recursive = FALSE))
}

# The table as text, with a column for each group.
as.matrix.gramfed_table <- function(x, digits = 3L, ...) {
  rows <- tidy(x)
  groups <- unlist(x$table[["groups"]])
  shown <- function(values, digits) format(values, digits = digits, trim = TRUE, big.mark = ",", scientific = FALSE)
  line <- function(name, cells, known, smd = NA, p = NA, before = NA) {
    compared <- c(`SMD unweighted` = sprintf("%.3f", before), SMD = sprintf("%.3f", smd))
    compared <- c(compared, p = if (isTRUE(p < 0.001)) "< 0.001" else sprintf("%.3f", p))
    cells <- c(ifelse(is.na(known), "-", cells), ifelse(is.na(c(before, smd, p)), "", compared))
    matrix(cells, 1, dimnames = list(name, c(groups, names(compared))))
  }
  n <- numbers(x$table[["n"]])
  ess <- numbers(x$table[["ess"]])
  lines <- list(line("n", shown(n, 15L), n), if (length(ess)) line("Effective sample size", shown(ess, digits), ess))
  for (name in unique(rows$column)) {
    own <- rows[rows$column == name, ]
    first <- own[seq_along(groups), ]
    has <- function(key) is.na(own$level[1]) && !is.null(x$table[["columns"]][[name]][[key]])
    counts <- lapply(stats::na.omit(unique(own$level)), function(level) {
      at <- own[own$level == level, ]
      shares <- ifelse(is.na(at$share), "", sprintf(" (%.1f%%)", 100 * at$share))
      if (length(ess)) {
        return(line(paste0("  ", level), sprintf("%.1f%%", 100 * at$share), at$share))
      }
      line(paste0("  ", level), paste0(shown(at$count, 15L), shares), at$count)
    })
    of <- lapply(first[c("mean", "sd", "q1", "median", "q3")], shown, digits)
    heading <- line(name, "", rep(0, length(groups)), own[["smd"]][1], own$p.value[1], c(own$smd_unweighted, NA)[1])
    further <- lapply(names(x$table[["columns"]][[name]][["quantiles"]]), function(share) {
      line(paste(" ", share, "quantile"), shown(first[[share]], digits), first[[share]])
    })
    lines <- c(lines, list(heading), counts, list(
      if (has("mean")) line("  Mean (SD)", sprintf("%s (%s)", of$mean, of$sd), first$mean),
      if (has("median")) line("  Median (Q1 to Q3)", sprintf("%s (%s to %s)", of$median, of$q1, of$q3), first$median)
    ), further, list(
      if (!isTRUE(all(first$missing == 0))) line("  Missing", shown(first$missing, 15L), first$missing)
    ))
  }
  found <- do.call(rbind, lines)
  found[, colSums(found != "") > 0, drop = FALSE]
}

print.gramfed_table <- function(x, digits = 3L, ...) {
  cat("Table of ", whose_rows(x$result, nobs(x)), "\n\n", sep = "")
  print(cells <- as.matrix(x, digits), quote = FALSE, right = TRUE)
  if (any(cells == "-")) cat("\nA dash is a number that is hidden, or that no row gives.\n")
  if (any(tidy(x)$quartile_error > 0, na.rm = TRUE)) cat("\nSome quartiles are not exact: see tidy()$quartile_error.\n")
  invisible(x)
}
