# A fitted model: gramfed's numbers, in R's shapes.

fed_lm <- function(formula, net, weights = NULL, subset = NULL, errors = NULL, cluster = NULL, effects = NULL,
                   unit = NULL, time = NULL, lags = NULL, method = NULL, levels = NULL, batch = NULL, wait = TRUE, ...) {
  columns <- substitute(list(weights = weights, subset = subset, cluster = cluster, unit = unit, time = time))
  plan <- model_plan(formula, "gaussian", as.list(columns)[-1], errors, effects, levels, parent.frame(), lags, method)
  fit_model(net, with_keys(plan, list(...), parent.frame()), batch, wait, match.call())
}

fed_glm <- function(formula, family = stats::gaussian, net, weights = NULL, subset = NULL, errors = NULL,
                    cluster = NULL, levels = NULL, batch = NULL, wait = TRUE, checks = FALSE, effects = NULL,
                    unit = NULL, time = NULL, ...) {
  columns <- substitute(list(weights = weights, subset = subset, cluster = cluster, unit = unit, time = time))
  plan <- model_plan(formula, family, as.list(columns)[-1], errors, effects, levels, parent.frame())
  plan$model[[1]]$checks <- if (one_flag(checks, "checks")) TRUE
  fit_model(net, with_keys(plan, list(...), parent.frame()), batch, wait, match.call())
}

# The plan's first model. Any others are the earlier fits that it reads.
fit_model <- function(net, plan, batch, wait, call) {
  result <- ask(net, plan, batch, wait, keep = TRUE)
  model <- result[["models"]][[plan$model[[1]][["name"]]]]
  if (is.null(model)) {
    refuse(paste(unlist(result[["failed"]]), collapse = " "))
  }
  fit <- list(
    call = call, model = model, result = c(result), plan = c(plan), files = attr(result, "files"), command = net$command
  )
  structure(fit, class = "gramfed_model")
}

# gramfed calls I(x^2) just x^2.
term_names <- function(fit) {
  powers <- powers_in(str2lang(fit$model[["formula"]]))
  parts <- strsplit(as.character(unlist(fit$model[["terms"]])), ":(?!$)", perl = TRUE)
  vapply(parts, function(part) paste(ifelse(part %in% powers, sprintf("I(%s)", part), part), collapse = ":"), "")
}

powers_in <- function(term) {
  if (is.call(term)) c(if (identical(term[[1]], quote(`^`))) code_of(term), unlist(lapply(as.list(term)[-1], powers_in)))
}

by_term <- function(fit, key) numbers(fit$model[[key]], term_names(fit))

intervals <- function(fit, key, level) {
  if (!identical(level, 0.95)) {
    refuse("gramfed gives 95% intervals. For another level, use coef(), vcov() and the fit's $model$df.")
  }
  number_matrix(fit$model[[key]], term_names(fit), c("2.5 %", "97.5 %"))
}

coef.gramfed_model <- function(object, ...) by_term(object, "coef")

vcov.gramfed_model <- function(object, ...) number_matrix(object$model[["vcov"]], term_names(object))

nobs.gramfed_model <- function(object, ...) object$model[["n"]]

confint.gramfed_model <- function(object, parm, level = 0.95, ...) {
  ends <- intervals(object, "ci", level)
  if (missing(parm)) ends else ends[parm, , drop = FALSE]
}

tidy.gramfed_model <- function(x, conf.int = FALSE, conf.level = 0.95, exponentiate = FALSE, ...) {
  if (exponentiate && is.null(x$model[["ratio"]])) {
    refuse("This model has no odds, rate or hazard ratios. Leave out `exponentiate`.")
  }
  table <- data.frame(
    term = term_names(x), estimate = by_term(x, if (exponentiate) "ratio" else "coef"), std.error = by_term(x, "se"),
    statistic = by_term(x, "statistic"), p.value = by_term(x, "p"), row.names = NULL
  )
  if (conf.int) {
    table[c("conf.low", "conf.high")] <- unname(intervals(x, if (exponentiate) "ratio_ci" else "ci", conf.level))
  }
  table
}

print_heading <- function(fit) {
  model <- fit$model
  keys <- c("family", "link", "subset", "weights", "effects", "unit", "time", "errors", "cluster", "lags")
  settings <- unlist(model[keys])
  cat(model[["formula"]], "\n", whose_rows(fit$result, model[["n"]]), "\n", sep = "")
  cat(paste(names(settings), settings, sep = ": ", collapse = ", "), "\n\nCoefficients:\n", sep = "")
}

print.gramfed_model <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  print_heading(x)
  print(coef(x), digits = digits)
  invisible(x)
}

# By the names that summary.lm and summary.glm use, where they have one.
FIGURES <- c(
  sigma = "sigma", r.squared = "r2", adj.r.squared = "adj_r2", df.residual = "df_resid", deviance = "deviance",
  null.deviance = "null_deviance", aic = "aic", theta = "theta", clusters = "clusters", units = "units",
  sigma.unit = "sigma_unit", sigma.within = "sigma_within", icc = "icc", nevent = "events",
  concordance = "concordance", gap = "gap"
)

# The tests of a model's instruments, in the columns of summary.ivreg.
diagnostics <- function(instruments) {
  by_term <- unlist(instruments[c("first_stage", "robust_first_stage", "conditional")], recursive = FALSE)
  tests <- Filter(length, c(by_term, instruments[c("wu_hausman", "robust_wu_hausman", "sargan", "hansen")]))
  keys <- c(df1 = "df", df2 = "df_resid", statistic = "statistic", `p-value` = "p")
  row <- function(test) vapply(keys, function(key) c(test[[key]], NA_real_)[1], 0)
  if (length(tests)) t(vapply(tests, row, numeric(4)))
}

summary.gramfed_model <- function(object, ...) {
  letter <- if (is.null(object$model[["df"]])) "z" else "t"
  table <- as.matrix(tidy(object)[-1])
  columns <- c("Estimate", "Std. Error", paste(letter, "value"), sprintf("Pr(>|%s|)", letter))
  dimnames(table) <- list(term_names(object), columns)
  figures <- Filter(Negate(is.null), lapply(FIGURES, function(key) object$model[[key]]))
  figures$diagnostics <- diagnostics(object$model[["instruments"]])
  figures$zph <- hazard_tests(object$model[["proportional_hazards"]])
  figures$heterogeneity <- heterogeneity_figures(object$model[["heterogeneity"]])
  figures$varcor <- effect_covariance(object$model[["components"]])
  figures$imputation <- imputation_figures(object)
  structure(c(list(fit = object, coefficients = table), figures), class = "summary.gramfed_model")
}

print.summary.gramfed_model <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  print_heading(x$fit)
  stats::printCoefmat(x$coefficients, digits = digits, na.print = "NA", ...)
  figures <- vapply(x[intersect(names(FIGURES), names(x))], format, "", digits = digits + 1L)
  cat("\n")
  print(noquote(figures))
  if (!is.null(x$varcor)) {
    cat("\nCovariance of the random effects:\n")
    print(x$varcor, digits = digits)
  }
  if (!is.null(x$heterogeneity)) {
    cat("\nHeterogeneity of ", x$fit$model[["heterogeneity"]][["term"]], " over the sites:\n", sep = "")
    print(noquote(vapply(x$heterogeneity, format, "", digits = digits)))
  }
  if (!is.null(x$imputation)) {
    cat("\nPooled over ", x$fit$model[["imputation"]][["m"]], " imputations:\n", sep = "")
    print(x$imputation, digits = digits)
  }
  if (!is.null(x$zph)) {
    cat("\nTests of proportional hazards:\n")
    print(x$zph, digits = digits)
  }
  if (!is.null(x$diagnostics)) {
    cat("\nTests of the instruments:\n")
    print(x$diagnostics, digits = digits)
  }
  writeLines(strwrap(sprintf("Warning: %s", unlist(x$fit$result[["warnings"]])), exdent = 2))
  invisible(x)
}
