# Prints some data sets of R's survival package as JSON, with the answers of survival and cmprsk.
suppressMessages({library(jsonlite); library(survival); library(cmprsk)})
as_text <- function(rows) data.frame(lapply(rows, function(column) if (is.factor(column)) as.character(column) else column))
described <- function(formula, rows, ...) {
  keys <- list(formula = gsub("strata(site", "strata(@site", formula, fixed = TRUE), ...)
  keys <- Filter(Negate(is.null), keys)
  if (is.null(rows$site)) rows$site <- seq_len(nrow(rows)) %% 3
  rows <- droplevels(rows[unique(c(all.vars(as.formula(formula)), "site", keys$weights, keys$cluster))])
  list(keys = keys, rows = as_text(rows), levels = lapply(Filter(is.factor, rows), levels))
}

curve <- function(formula, rows) {
  fit <- survfit(as.formula(formula), rows)
  times <- sort(unique(fit$time))
  at <- summary(fit, times = times, extend = TRUE)
  by_group <- function(values) matrix(values, ncol = length(times), byrow = TRUE)
  c(described(formula, rows), list(
    times = times, at_risk = by_group(at$n.risk), events = by_group(at$n.event), survival = by_group(at$surv),
    se = by_group(at$std.err), low = by_group(at$lower), high = by_group(at$upper), sizes = fit$n,
    median = unname(summary(fit)$table[, c("median", "0.95LCL", "0.95UCL")]),
    logrank = survdiff(as.formula(formula), rows)$chisq
  ))
}

# `risk` is that of the first 20 complete rows, by the median time of an event.
cox <- function(formula, rows, weights = NULL, cluster = NULL, ties = "efron") {
  arguments <- list(as.formula(formula), rows, eps = 1e-11, ties = ties, model = TRUE)
  if (!is.null(weights)) arguments$weights <- rows[[weights]]
  if (!is.null(cluster)) arguments$cluster <- rows[[cluster]]
  fit <- do.call(coxph, arguments)
  time <- median(fit$y[fit$y[, "status"] == 1, ncol(fit$y) - 1])
  new <- head(na.omit(rows[all.vars(as.formula(formula))]), 20)
  c(described(formula, rows, weights = weights, cluster = cluster, ties = ties), list(
    events = fit$nevent, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), loglik = fit$loglik[2],
    concordance = unname(fit$concordance["concordance"]), zph = unname(cox.zph(fit)$table[, "p"]), time = time,
    risk = if (!grepl("strata", formula)) 1 - c(summary(survfit(fit, new, se.fit = FALSE), times = time)$surv)
  ))
}

fine_gray <- function(terms, rows, cause) {
  fit <- crr(rows$time, as.character(rows$state), model.matrix(as.formula(paste("~", terms)), rows)[, -1],
             failcode = cause, cencode = levels(rows$state)[1], gtol = 1e-12)
  c(described(paste("Surv(time, state) ~", terms), rows, cause = cause),
    list(coef = unname(fit$coef), se = sqrt(diag(fit$var))))
}

incidence <- function(rows, times, strata = NULL, weights = NULL) {
  fit <- survfit(Surv(time, state) ~ sex, rows, weights = if (!is.null(weights)) rows[[weights]])
  at <- summary(fit, times = times)
  by_cause <- function(values) lapply(2:3, function(k) matrix(values[, k], ncol = length(times), byrow = TRUE))
  within <- if (is.null(strata)) rep(1, nrow(rows)) else rows[[strata]]
  tests <- cuminc(rows$time, as.integer(rows$state) - 1, rows$sex, within)$Tests
  formula <- paste0("Surv(time, state) ~ sex", if (!is.null(strata)) sprintf(" + strata(%s)", strata))
  c(described(formula, rows, times = c(times, max(rows$time)), weights = weights), list(
    incidence = by_cause(at$pstate), se = by_cause(at$std.err), gray = if (is.null(weights)) unname(tests[, "stat"])
  ))
}

# `test` is the formula of the log-rank test, and of the plan.
summaries <- function(formula, test, rows, times, weights = NULL) {
  rows$w <- if (is.null(weights)) 1 else rows[[weights]]
  fit <- survfit(as.formula(formula), rows, weights = w)
  at <- summary(fit, times = times)
  by_group <- function(values) matrix(values, ncol = length(times), byrow = TRUE)
  means <- summary(fit, rmean = times[2])$table
  y <- eval(as.formula(formula)[[2]], rows)
  is_plain <- is.null(weights) && ncol(y) == 2
  c(described(test, rows, times = c(times, max(y[, ncol(y) - 1])), rmst = times[2], weights = weights), list(
    survival = by_group(at$surv), se = by_group(at$std.err), rmst = unname(means[, "rmean"]),
    rmst_se = if (is.null(weights)) unname(means[, "se(rmean)"]),
    follow_up = if (is_plain) unname(summary(survfit(Surv(y[, 1], 1 - y[, 2]) ~ 1))$table["median"]),
    logrank = if (is_plain) survdiff(as.formula(test), rows)$chisq else if (is.null(weights))
      coxph(as.formula(test), rows, ties = "exact", iter.max = 0)$score else
      c(coxph(as.formula(test), rows, weights = w, ties = "breslow", robust = TRUE)$rscore)
  ))
}

infections <- transform(cgd, site = as.integer(center))
first_infections <- subset(infections, enum == 1)
liver <- transform(pbc, site = id %% 3, stage = factor(stage), w = 0.5 + id %% 7 / 3, copies = 1 + id %% 4,
                   state = factor(status, 0:2, c("censored", "transplant", "death")))
plasma <- transform(mgus2, site = id %% 4, time = ifelse(pstat == 1, ptime, futime), w = 0.5 + id %% 7 / 3, old = factor(age > 70),
                    state = factor(ifelse(pstat == 1, 1, 2 * death), 0:2, c("censored", "progression", "death")))
mayo <- "Surv(time, status == 2) ~ age + edema + log(bili) + log(protime) + log(albumin)"
recurrent <- "Surv(tstart, tstop, status) ~ treat + age + inherit + steroids"
cat(toJSON(dataframe = "columns", digits = I(17), auto_unbox = TRUE, na = "null", null = "null", list(
  curves = list(
    pbc = curve("Surv(time, status == 2) ~ stage", liver),
    pbc_in_months = curve("Surv(time / 30.4375, status == 2) ~ sex", liver),
    cgd = curve("Surv(tstop, status) ~ treat", first_infections)
  ),
  summaries = list(
    strata = summaries("Surv(time, status == 2) ~ sex", "Surv(time, status == 2) ~ sex + strata(stage)", subset(liver, !is.na(stage)), c(1000, 3000)),
    sites = summaries("Surv(tstop, status) ~ treat", "Surv(tstop, status) ~ treat + strata(site)", first_infections, c(100, 300)),
    weights = summaries("Surv(time, status == 2) ~ sex", "Surv(time, status == 2) ~ sex", liver, c(1000, 3000), "w"),
    entry = summaries("Surv(tstart, tstop, status) ~ treat", "Surv(tstart, tstop, status) ~ treat", infections, c(100, 300))
  ),
  incidence = list(
    mgus2 = incidence(plasma, c(60, 120, 240)), strata = incidence(plasma, c(60, 120), "old"),
    sites = incidence(plasma, c(60, 120), "site"), weights = incidence(plasma, c(60, 120), weights = "w"),
    pbc = incidence(liver, c(1000, 3000))
  ),
  fine_gray = list(
    progression = fine_gray("age + sex + mspike", subset(plasma, !is.na(mspike)), "progression"),
    death = fine_gray("age + sex", plasma, "death"), pbc = fine_gray("age + log(bili) + edema", liver, "death")
  ),
  models = list(
    cgd = cox("Surv(tstop, status) ~ treat + age + inherit + steroids + propylac", first_infections),
    recurrent = cox(recurrent, infections, cluster = "id"),
    recurrent_by_site = cox(paste(recurrent, "+ strata(site)"), infections, cluster = "id"),
    recurrent_strata = cox(paste(recurrent, "+ strata(hos.cat)"), infections, cluster = "id"),
    pbc = cox(paste(mayo, "+ trt"), pbc),
    pbc_skewed = cox("Surv(time, status == 2) ~ age + bili + copper + protime", pbc),
    pbc_strata = cox(paste(mayo, "+ strata(stage, sex)"), liver),
    pbc_weights = cox(mayo, liver, weights = "w"),
    pbc_copies = cox(mayo, liver, weights = "copies", ties = "breslow"),
    pbc_weights_by_site = cox(paste(mayo, "+ strata(site)"), liver, weights = "w"),
    heart = cox("Surv(start, stop, event) ~ age + year + surgery + transplant", transform(heart, site = id %% 3)),
    veteran = cox("Surv(time, status) ~ trt + karno + age + diagtime + prior + celltype", veteran),
    veteran_strata = cox("Surv(time, status) ~ trt + karno + age + strata(celltype)", veteran),
    ovarian = cox("Surv(futime, fustat) ~ age + rx", ovarian),
    lung = cox("Surv(time, status) ~ age + sex + ph.ecog + wt.loss", lung),
    gbsg = cox("Surv(rfstime, status) ~ age + meno + size + grade + nodes + pgr + er + hormon", gbsg),
    colon = cox("Surv(time, status) ~ rx + sex + age + nodes + obstruct + extent", subset(colon, etype == 2)),
    nwtco = cox("Surv(edrel, rel) ~ histol + stage + age", nwtco),
    mgus2 = cox("Surv(futime, death) ~ age + sex + hgb + creat + mspike", mgus2),
    mgus2_on_age = cox("Surv(age, age + futime / 12, death) ~ sex + hgb", mgus2, ties = "breslow"),
    flchain = cox("Surv(futime, death) ~ age + sex + kappa + lambda + creatinine", flchain)
  )
)))
