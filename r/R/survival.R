# Cox models and Kaplan-Meier curves.

fed_coxph <- function(formula, net, times = NULL, subset = NULL, robust = FALSE, cluster = NULL, levels = NULL,
                      batch = NULL, wait = TRUE, weights = NULL, ties = NULL, cause = NULL, ...) {
  columns <- as.list(substitute(list(subset = subset, cluster = cluster, weights = weights)))[-1]
  errors <- if (one_flag(robust, "robust") && is.null(columns$cluster)) "hc0"
  plan <- model_plan(with_quoted_site(formula), "cox", columns, errors, NULL, levels, parent.frame())
  plan$model[[1]]$times <- time_list(times)
  plan$model[[1]]$ties <- if (!is.null(ties)) one_text(ties, "ties")
  plan$model[[1]]$cause <- if (!is.null(cause)) one_text(as.character(cause), "cause")
  fit_model(net, with_keys(plan, list(...), parent.frame()), batch, wait, match.call())
}

fed_survfit <- function(formula, net, times = NULL, subset = NULL, levels = NULL, batch = NULL, wait = TRUE,
                        weights = NULL, rmst = NULL, ...) {
  where <- parent.frame()
  subset <- condition_text(filled(substitute(subset), where))
  curve <- list(formula = formula_text(formula, where), subset = subset, times = time_list(times), rmst = rmst)
  curve$weights <- variable_name(filled(substitute(weights), where), "weights")
  plan <- with_keys(list(levels = levels_table(levels), curve = list(curve)), list(...), where)
  result <- ask(net, plan, batch, wait)
  if (!length(result[["curves"]])) {
    refuse(paste(unlist(result[["failed"]]), collapse = " "))
  }
  structure(list(call = match.call(), curve = result[["curves"]][[1]], result = result), class = "gramfed_survfit")
}

# The cumulative hazard of each stratum, for a row whose linear predictor is 0.
fed_basehaz <- function(fit) {
  strata <- fit$model[["baseline_hazard"]]
  if (!length(strata)) {
    refuse("This model has no baseline hazard. That needs a Cox model without strata(\"@site\") or imputation.")
  }
  do.call(rbind, lapply(names(strata), function(name) {
    own <- strata[[name]]
    data.frame(hazard = numbers(own[["hazard"]]) * exp(-own[["link"]]), time = numbers(own[["times"]]), strata = name)
  }))
}

# R cannot parse the bare @site of a plan.
with_quoted_site <- function(formula) {
  if (is.character(formula)) gsub("([(,|] *)@site", "\\1\"@site\"", formula) else formula
}

time_list <- function(times) {
  if (!is.null(times) && !(is.numeric(times) && all(is.finite(times)))) {
    refuse("`times` must be numbers, as in c(90, 180, 365).")
  }
  if (!is.null(times)) as.list(unname(times))
}

# The tests of proportional hazards, in the columns of cox.zph.
hazard_tests <- function(tests) {
  if (!is.null(tests)) vapply(tests[c("chisq", "df", "p")], numbers, numbers(tests[["p"]]), unlist(tests[["terms"]]))
}

# A curve with one cause's cumulative incidence in place of the survival.
for_cause <- function(curve, cause) {
  if (is.null(cause)) return(curve)
  if (!one_text(cause, "cause") %in% names(curve[["incidence"]])) {
    refuse(paste0("`cause` must be one of the curve's competing risks: ", toString(names(curve[["incidence"]])), "."))
  }
  keys <- c(survival = "incidence", se = "incidence_se", ci = "incidence_ci", steps = "incidence_steps")
  curve[names(keys)] <- lapply(curve[keys], `[[`, cause)
  curve[["events"]] <- lapply(curve[["events"]], lapply, function(count) NULL)
  curve
}

print_test <- function(name, test, digits) {
  if (!is.null(test)) {
    cat(name, ": Chisq = ", format(test[["chisq"]], digits = digits), " on ", test[["df"]], " df, p = ",
        format.pval(test[["p"]], digits), "\n", sep = "")
  }
}

tidy.gramfed_survfit <- function(x, cause = NULL, ...) {
  curve <- for_cause(x$curve, cause)
  flat <- function(groups) unlist(lapply(groups, numbers))
  ends <- function(end) flat(lapply(curve[["ci"]], lapply, `[[`, end))
  data.frame(
    time = numbers(curve[["times"]]), n.risk = flat(curve[["at_risk"]]), n.event = flat(curve[["events"]]),
    estimate = flat(curve[["survival"]]), std.error = flat(curve[["se"]]), conf.low = ends(1), conf.high = ends(2),
    strata = rep(unlist(curve[["groups"]]), each = length(curve[["times"]]))
  )
}

summary.gramfed_survfit <- function(object, ...) tidy(object, ...)

nobs.gramfed_survfit <- function(object, ...) object$curve[["n"]]

print.gramfed_survfit <- function(x, digits = max(3L, getOption("digits") - 3L), ...) {
  curve <- x$curve
  cat(curve[["formula"]], "\n", whose_rows(x$result, curve[["n"]]), "\n\n", sep = "")
  print(cbind(
    n = numbers(curve[["sizes"]]),
    events = vapply(curve[["events"]], function(counts) sum(numbers(counts)), 0),
    rmean = if (!is.null(curve[["rmst"]])) numbers(curve[["rmst"]]),
    `se(rmean)` = if (!is.null(curve[["rmst"]])) numbers(curve[["rmst_se"]]),
    median = numbers(curve[["median"]]),
    number_matrix(curve[["median_ci"]], unlist(curve[["groups"]]), c("0.95LCL", "0.95UCL"))
  ), digits = digits)
  cat("\n")
  print_test("Log-rank test", curve[["logrank"]], digits)
  for (cause in names(curve[["gray"]])) print_test(paste("Gray's test for", cause), curve[["gray"]][[cause]], digits)
  invisible(x)
}

plot.gramfed_survfit <- function(x, col = seq_along(x$curve[["groups"]]), xlab = x$curve[["time"]],
                                 ylab = if (is.null(cause)) "Survival" else "Cumulative incidence", ylim = 0:1,
                                 cause = NULL, ...) {
  steps <- lapply(for_cause(x$curve, cause)[["steps"]], function(group) lapply(group[c("times", "survival")], numbers))
  last <- max(unlist(lapply(steps, `[[`, "times")))
  graphics::plot(c(0, last), ylim, type = "n", xlab = xlab, ylab = ylab, ylim = ylim, ...)
  col <- rep_len(col, length(steps))
  for (i in seq_along(steps)) graphics::lines(steps[[i]]$times, steps[[i]]$survival, type = "s", col = col[i])
  graphics::legend("topright", unlist(x$curve[["groups"]]), lty = 1, col = col, bty = "n")
  invisible(x)
}
