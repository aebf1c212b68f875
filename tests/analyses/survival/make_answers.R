# Makes a synthetic trial, and the answers of R's survival package. Run it in this folder: Rscript make_answers.R
suppressMessages({library(jsonlite); library(survival)})
set.seed(1)
n <- 400
d <- within(data.frame(site = rep(1:4, c(170, 130, 96, 4)), pair = rep(1:(n / 2), each = 2)), {
  age <- round(rnorm(n, 58 + 2 * site, 9))
  x <- round(rnorm(n), 2)
  arm <- sample(c("a", "b", "c"), n, TRUE)
  sex <- sample(c("f", "m"), n, TRUE)
  flag <- rbinom(n, 1, 0.3)
  end <- rexp(n, exp(0.03 * (age - 60) + 0.4 * x - 0.5 * (arm == "b") + 0.2 * site + rnorm(n / 2, 0, 0.5)[pair]) / 60)
  lost <- runif(n, 0, 120)
  exact <- round(pmin(end, lost), 5)
  time <- ceiling(exact)
  status <- as.integer(end <= lost & site != 4)  # the smallest site has no events
  coded <- status + 1
  dead <- status == 1
  fate <- ifelse(dead, "died", "alive")
  all_die <- ifelse(site == 4, 1, status)
  none_b <- status * (arm != "b"); none_a <- status * (arm != "a"); none_both <- none_b * (1 - flag)
  far <- replace(x, which.min(ifelse(status == 1, exact, Inf)), 300)
  year <- 1e9 + age
  gap <- replace(x, sample(n, 40), NA)
  months <- time / 30.4375
  tenths <- round(exact / 7, 1)
  two_ways <- ifelse(flag == 1, time * 0.1, time / 10)  # equal but for their last bits
  rm(end, lost)
})
declared <- list(arm = c("a", "b", "c"), sex = c("f", "m"), fate = c("alive", "died"))
grid <- c(5, 10, 20, 30, 45, 60, 90)

followed <- function(formula, times, subset) {
  rows <- d[eval(str2lang(if (is.null(subset)) "TRUE" else subset), d), ]
  if (is.null(times)) return(rows)
  names <- all.vars(formula[[2]])
  rows[[names[2]]][rows[[names[1]]] > max(times)] <- min(rows[[names[2]]])
  rows[[names[1]]] <- pmin(rows[[names[1]]], max(times))
  rows
}
in_r <- function(text) as.formula(sub("@site", "site", sub("fate", "dead", text)))

models <- list()
cox <- function(name, formula, times = NULL, subset = NULL, errors = NULL, cluster = NULL, infinite = NULL, tested = FALSE) {
  rows <- followed(in_r(formula), times, subset)
  given <- list(in_r(formula), rows, control = coxph.control(eps = 1e-13, toler.chol = 1e-14, iter.max = 100), x = TRUE)
  if (!is.null(errors)) given$robust <- TRUE
  if (!is.null(cluster)) given$cluster <- rows[[sub("@", "", cluster)]]
  fit <- suppressWarnings(do.call(coxph, given))
  coef <- replace(coef(fit), infinite, NA)
  se <- replace(sqrt(diag(vcov(fit))), is.na(coef), NA) * if (identical(errors, "hc1")) sqrt(n / (n - length(coef))) else 1
  model <- Filter(length, list(formula = formula, times = times, subset = subset, errors = errors, cluster = cluster))
  models[[name]] <<- list(
    model = model, terms = I(names(coef)), coef = I(unname(coef)), se = I(unname(se)), infinite = I(c(infinite, character())),
    figures = list(n = fit$n, events = fit$nevent, loglik = fit$loglik[2], null_loglik = fit$loglik[1])
  )
  if (tested) {
    test <- cox.zph(fit)$table
    models[[name]]$test <<- list(terms = rownames(test), chisq = test[, 1], df = test[, 2], p = test[, 3])
  }
}
cox("ties", "Surv(time, status) ~ age + x + arm + strata(@site)", tested = TRUE)
cox("exact", "Surv(exact, status) ~ age * sex + log(age) + strata(@site)")
cox("coded", "Surv(time, coded) ~ x + arm + strata(@site)")
cox("logical", "Surv(time, dead) ~ x + strata(@site)")
cox("category", "Surv(time, fate) ~ x + strata(@site)")
cox("test", "Surv(time/365.25, event = coded == 2) ~ x + strata(@site)")
cox("all die", "Surv(time, all_die) ~ x + strata(@site)")
cox("strata", "Surv(time, status) ~ x + arm + strata(@site, sex) + strata(flag)", errors = "hc0")
cox("pairs", "Surv(time, status) ~ x + flag + strata(@site, pair)")
cox("hc1", "Surv(time, status) ~ x + arm + strata(@site)", errors = "hc1")
cox("cluster", "Surv(time, status) ~ x + arm + strata(@site)", cluster = "pair")
cox("shared cluster", "Surv(time, status) ~ x + strata(@site)", cluster = "arm")
cox("offset", "Surv(time, status) ~ x + offset(age/30) + strata(@site)")
cox("subset", "Surv(time, status) ~ gap + sex + strata(@site)", subset = "age > 55 & site != 2")
cox("cut off", "Surv(time, coded) ~ x + arm + strata(@site)", times = grid)
cox("huge", "Surv(time, status) ~ year + x + strata(@site)")
cox("outlier", "Surv(exact, status) ~ far + age + strata(@site)")
cox("collinear", "Surv(time, status) ~ x + site + age + I(age - 2 * x) + strata(@site)")
cox("monotone", "Surv(time, none_b) ~ x + arm + strata(@site)", infinite = "armb")
cox("monotone reference", "Surv(time, none_a) ~ x + arm + strata(@site)", infinite = c("armb", "armc"))
cox("monotone twice", "Surv(time, none_both) ~ x + arm + flag + strata(@site)", infinite = c("armb", "flag"))
cox("common", "Surv(time, status) ~ age + x + arm")
cox("common coded", "Surv(exact, coded) ~ year + arm * x + offset(flag/2)", times = grid, errors = "hc0")
cox("common strata", "Surv(time, status) ~ x + flag + strata(sex)", times = 1:100, cluster = "pair")
cox("common by site", "Surv(time, status) ~ x + flag", cluster = "@site")
cox("common collinear", "Surv(time, status) ~ x + sex + I(3 * x) + strata(sex)", times = grid)
cox("common monotone", "Surv(time, none_b) ~ x + arm", times = grid, infinite = "armb")

curves <- list()
curve <- function(name, formula, times = NULL, subset = NULL) {
  rows <- followed(in_r(formula), times, subset)
  fit <- survfit(in_r(formula), rows)
  reported <- if (is.null(times)) sort(unique(fit$time)) else times
  at <- summary(fit, times = reported, extend = TRUE)
  by_group <- function(values) matrix(values, ncol = length(reported), byrow = TRUE)
  table <- rbind(summary(fit)$table)
  curves[[name]] <<- list(
    curve = Filter(length, list(formula = formula, times = times, subset = subset)),
    at_risk = by_group(at$n.risk), events = by_group(at$n.event), survival = by_group(at$surv), se = by_group(at$std.err),
    low = by_group(at$lower), high = by_group(at$upper), times = reported,
    sizes = I(unname(table[, "records"])), median = unname(table[, c("median", "0.95LCL", "0.95UCL"), drop = FALSE]),
    logrank = if (length(fit$strata)) survdiff(in_r(formula), rows)$chisq else NA
  )
}
curve("all", "Surv(time, status) ~ 1", grid)
curve("arms", "Surv(time, coded) ~ arm", grid)
curve("crossed", "Surv(time, status) ~ arm + sex", 1:130)
curve("to zero", "Surv(time, status == 1) ~ sex", seq(4, 120, 4), subset = "status == 1")
curve("no events", "Surv(time, none_b) ~ arm", grid)
curve("days", "Surv(time, status) ~ arm")
curve("months", "Surv(months, status) ~ sex")
curve("tenths", "Surv(tenths, coded) ~ sex", c(0.05, 1.1, 7.3, 12))
curve("continuous", "Surv(sqrt(exact), status) ~ 1")
curve("nearly tied", "Surv(two_ways, status) ~ sex")
curve("small groups", "Surv(exact, status) ~ arm + sex", subset = "pair <= 12")

answers <- toJSON(list(rows = d, levels = declared, models = models, curves = curves), "columns", digits = I(17), auto_unbox = TRUE, na = "null")
file <- gzfile("answers.json.gz", "w")
writeLines(answers, file)
close(file)
