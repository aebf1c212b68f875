# Makes slope_answers.json.gz: synthetic visits, and lmer's fits of them to a tight tolerance. Run it in this folder.
library(lme4)
set.seed(2)
id <- rep(1:45, sample(1:8, 45, replace = TRUE, prob = 1:8))
d <- data.frame(id, site = id %% 3, t = round(sequence(table(id)) + runif(length(id)), 1), x = round(rnorm(length(id)), 2))
d$arm <- id %% 2
own <- matrix(rnorm(135), 45)[id, ]
d$y <- round(with(d, 50 + 4 * own[, 1] + (1 + own[, 2] + own[, 1] / 2) * t + own[, 3] * x + 2 * arm + rnorm(nrow(d))), 2)
d$flat <- round(d$t + own[, 1] + rnorm(nrow(d)), 2)
d$sharp <- round(with(d, 300 * own[, 1] + 40 * own[, 2] * t + rnorm(nrow(d), 0, 0.5)), 2)

formulas <- c(
  "y ~ t * arm + (1 + t | id)", "y ~ t + (t + x | id)", "y ~ t + offset(x) + (0 + t | id)", "y ~ 0 + t + (x | id)",
  "flat ~ t + (t + x | id)", "sharp ~ t + (t | id)"
)
answer <- function(formula) {
  fit <- lmer(formula, d, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5)))
  list(
    formula = formula, coef = unname(fixef(fit)), se = unname(sqrt(diag(as.matrix(vcov(fit))))), sigma = sigma(fit),
    covariance = I(c(VarCorr(fit)$id)), loglik = c(logLik(fit)), aic = AIC(fit), singular = isSingular(fit)
  )
}
file <- gzfile("slope_answers.json.gz", "w")
writeLines(jsonlite::toJSON(list(rows = as.list(d), fits = lapply(formulas, answer)), digits = NA, auto_unbox = TRUE), file)
close(file)
