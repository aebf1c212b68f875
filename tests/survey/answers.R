# The survey package's answers for some designs, with their rows, as JSON.
#   Rscript answers.R api                                  its own samples of schools
#   Rscript answers.R synthetic | gzip -9n > answers.json.gz
suppressMessages({ library(survey); library(survival); library(jsonlite) })

synthetic <- function() {
  set.seed(28)
  units <- data.frame(stratum = rep(c("a", "b", "c", "d"), c(9, 7, 6, 1)), unit = c(1:9, 1:7, 1:6, 1))
  units$level <- rnorm(nrow(units))
  units$site <- seq_len(nrow(units)) %% 3
  d <- units[rep(seq_len(nrow(units)), sample(5:11, nrow(units), TRUE)), ]
  n <- nrow(d)
  d$population <- c(a = 40, b = 12, c = 300, d = 1)[d$stratum]
  d$fraction <- c(a = 0.2, b = 0.5, c = 0.02, d = 1)[d$stratum]
  d$w <- round(runif(n, 2, 30), 2)
  d$arm <- sample(c("p", "q", "r"), n, TRUE)
  d$colour <- sample(c("blue", "green", "red"), n, TRUE)
  d$x <- round(50 + 4 * d$level + rnorm(n, 0, 8), 3)
  d$y <- round(d$x / 5 + d$level + (d$arm == "q") + rnorm(n), 1)
  d$event <- rbinom(n, 1, plogis(d$level + (d$x - 50) / 10))
  d$count <- rpois(n, exp(1 + d$level / 3))
  d$keep <- as.numeric(d$unit != 2 & d$stratum != "c" & d$x > 40)
  d$y[d$unit == 3 & d$stratum == "a" | runif(n) < 0.1] <- NA
  d$row <- seq_len(n) %% 3
  d$time <- ceiling(100 * rexp(n, exp(d$level / 2 + (d$x - 50) / 20)))
  list(
    population = case(d, strata = "stratum", psu = "unit", fpc = "population"),
    fraction_in_a_subset = case(d, strata = "stratum", psu = "unit", fpc = "fraction", subset = TRUE),
    no_strata = case(d, psu = "unit", site = d$row),
    no_psu = case(d, strata = "stratum", site = d$row, subset = TRUE)
  )
}

api <- function() {
  data(api, package = "survey")
  renamed <- function(d) with(d, data.frame(
    stratum = as.character(stype), unit = dnum, population = fpc, w = pw, x = enroll, y = ifelse(ell > 60, NA, api00),
    arm = as.character(awards), colour = as.character(stype), event = as.numeric(meals > 50), count = mobility,
    keep = as.numeric(api99 > 550), time = api99, site = dnum %% 3
  ))
  list(
    apistrat = case(renamed(apistrat), strata = "stratum", fpc = "population"),
    apiclus1 = case(renamed(apiclus1), psu = "unit", fpc = "population"),
    apiclus1_subset = case(renamed(apiclus1), psu = "unit", fpc = "population", subset = TRUE),
    apisrs = case(renamed(apisrs), fpc = "population")
  )
}

# The package's default rule. But where the least value alone has the share p, survey 4.1 gives the second least.
qrule <- function(x, w, p) {
  if (p * sum(w) < sum(w[x == min(x[w > 0])])) min(x[w > 0]) else survey:::qrule_math(x, w, p)
}

case <- function(d, strata = NULL, psu = NULL, fpc = NULL, subset = FALSE, site = d$site) {
  d$site <- site
  named <- function(name) if (!is.null(name)) reformulate(name)
  whole <- svydesign(
    if (is.null(psu)) ~1 else named(psu), strata = named(strata), fpc = named(fpc), weights = ~w, data = d, nest = TRUE
  )
  design <- if (subset) subset(whole, keep == 1) else whole
  known <- subset(design, !is.na(y))
  by_group <- function(design, statistic) {
    groups <- lapply(sort(unique(d$arm)), function(level) design[design$variables$arm == level, ])
    lapply(c(groups, list(design)), statistic)
  }
  means <- function(formula) function(design) {
    m <- svymean(formula, design, deff = TRUE)
    t <- svytotal(formula, design, deff = TRUE)
    figures <- list(mean = coef(m), se = SE(m), deff = deff(m), total = coef(t), total_se = SE(t), total_deff = deff(t))
    c(lapply(figures, function(each) I(as.vector(each))), df = degf(design))
  }
  model <- function(formula, family) {
    fit <- svyglm(formula, design, family = family, control = list(epsilon = 1e-13))
    fit <- eval(bquote(svyglm(formula, design, family = family, start = .(coef(fit)))))  # with weights at the optimum
    list(coef = coef(fit), se = SE(fit), p = summary(fit)$coefficients[, 4], ci = confint(fit), df = fit$df.residual)
  }
  estimates <- function(fit) list(coef = coef(fit), se = sqrt(diag(vcov(fit))), df = c(fit$degf.resid, fit$df.residual))
  chisq <- function(formula) with(svychisq(formula, design), unname(c(statistic, parameter, p.value)))
  covariance <- svyvar(~ x + y, known)
  list(
    rows = d, survey = Filter(length, list(weights = "w", strata = strata, psu = psu, fpc = fpc)), subset = subset,
    df = degf(whole), columns = means(~ x + y)(known),
    covariance = as.vector(covariance), covariance_se = sqrt(diag(attr(covariance, "var"))),
    y = by_group(known, means(~y)), colour = by_group(design, means(~colour)), event = by_group(design, means(~event)),
    quartiles = by_group(known, function(design) svyquantile(~y, design, c(0.25, 0.5, 0.75))$y),
    deciles = by_group(known, function(design) svyquantile(~y, design, c(0.2, 0.9), qrule = qrule)$y),
    tests = list(
      colour = chisq(~ colour + arm), event = chisq(~ event + arm),
      y = with(regTermTest(svyglm(y ~ arm, known), ~arm), c(Ftest, df, ddf, p))
    ),
    models = list(
      gaussian = model(y ~ x + arm, gaussian()), binomial = model(event ~ x, quasibinomial()),
      poisson = model(count ~ x + arm, quasipoisson())
    ),
    other_models = list(
      cox = estimates(svycoxph(Surv(time, event) ~ x + arm + strata(site), design)),
      ordinal = estimates(svyolr(  # whose Hessian is numerical, and so needs terms of a moderate size
        factor(colour) ~ I(x / 100) + I(count / 10), design, control = list(reltol = 1e-15, maxit = 1000)
      ))
    )
  )
}

cat(toJSON(get(commandArgs(TRUE))(), digits = NA, auto_unbox = TRUE, dataframe = "columns", na = "null"))
