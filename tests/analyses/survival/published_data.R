# Prints some data sets of R's survival package as JSON, with the answers of survfit, survdiff and coxph.
suppressMessages({library(jsonlite); library(survival)})
as_text <- function(rows) data.frame(lapply(rows, function(column) if (is.factor(column)) as.character(column) else column))
described <- function(formula, rows, keep = NULL) {
  rows <- droplevels(rows[c(all.vars(as.formula(formula)), keep)])
  list(formula = formula, rows = as_text(rows), levels = lapply(Filter(is.factor, rows[setdiff(names(rows), keep)]), levels))
}

curve <- function(formula, rows) {
  fit <- survfit(as.formula(formula), rows)
  times <- sort(unique(fit$time))
  at <- summary(fit, times = times, extend = TRUE)
  by_group <- function(values) matrix(values, ncol = length(times), byrow = TRUE)
  c(described(formula, rows, "site"), list(
    times = times, at_risk = by_group(at$n.risk), events = by_group(at$n.event), survival = by_group(at$surv),
    se = by_group(at$std.err), low = by_group(at$lower), high = by_group(at$upper), sizes = fit$n,
    median = unname(summary(fit)$table[, c("median", "0.95LCL", "0.95UCL")]),
    logrank = survdiff(as.formula(formula), rows)$chisq
  ))
}

cox <- function(formula, rows) {
  fit <- coxph(as.formula(formula), rows, eps = 1e-11)
  c(described(formula, rows), list(events = fit$nevent, coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit))))))
}

first_infections <- transform(subset(cgd, enum == 1), site = as.integer(center))
liver <- transform(pbc, site = id %% 3, stage = factor(stage))
cat(toJSON(dataframe = "columns", digits = I(17), auto_unbox = TRUE, na = "null", list(
  curves = list(
    pbc = curve("Surv(time, status == 2) ~ stage", liver),
    pbc_in_months = curve("Surv(time / 30.4375, status == 2) ~ sex", liver),
    cgd = curve("Surv(tstop, status) ~ treat", first_infections)
  ),
  models = list(
    cgd = cox("Surv(tstop, status) ~ treat + age + inherit + steroids + propylac", first_infections),
    pbc = cox("Surv(time, status == 2) ~ age + edema + log(bili) + log(protime) + log(albumin) + trt", pbc),
    veteran = cox("Surv(time, status) ~ trt + karno + age + diagtime + prior + celltype", veteran),
    lung = cox("Surv(time, status) ~ age + sex + ph.ecog + wt.loss", lung),
    gbsg = cox("Surv(rfstime, status) ~ age + meno + size + grade + nodes + pgr + er + hormon", gbsg),
    colon = cox("Surv(time, status) ~ rx + sex + age + nodes + obstruct + extent", subset(colon, etype == 2)),
    nwtco = cox("Surv(edrel, rel) ~ histol + stage + age", nwtco),
    mgus2 = cox("Surv(futime, death) ~ age + sex + hgb + creat + mspike", mgus2),
    flchain = cox("Surv(futime, death) ~ age + sex + kappa + lambda + creatinine", flchain)
  )
)))
