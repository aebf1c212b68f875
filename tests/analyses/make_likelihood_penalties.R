# glmnet's answers for a synthetic table with a rare level. Run it in this folder: Rscript make_likelihood_penalties.R
suppressMessages({library(jsonlite); library(glmnet); library(survival)})
set.seed(3)
n <- 240
d <- data.frame(x = round(rnorm(n), 3), z = round(rexp(n), 3), u = round(runif(n), 3), w = sample(1:3, n, TRUE),
                job = c("rare", "rare", sample(c("clerk", "nurse", "pilot"), n - 2, TRUE)), fold = rep(1:4, n / 4))
eta <- d$x - 0.5 * d$z + 0.6 * (d$job == "nurse")
d <- transform(d, bad = rbinom(n, 1, plogis(eta)), visits = rpois(n, exp(eta / 2 + u)), y = round(eta + rnorm(n), 3),
               time = signif(rexp(n, exp(eta / 2)), 7), status = rbinom(n, 1, 0.7))
x <- model.matrix(~ x + z + job, d)[, -1]
lambda <- c(0.3, 0.1, 0.03, 0.01, 0.002)
answer <- function(y, family, alpha, ...) {
  fit <- cv.glmnet(x, y, family = family, alpha = alpha, lambda = lambda, foldid = d$fold, thresh = 1e-20, maxit = 1e8, ...)
  list(lambdas = lambda, coef = t(as.matrix(coef(fit$glmnet.fit))), mse = fit$cvm, mse_se = fit$cvsd,
       chosen = fit$lambda.min, lambda_1se = fit$lambda.1se,
       grid = glmnet(x, y, family = family, alpha = alpha, ...)$lambda[1:9])
}
cases <- list(
  "linear net" = answer(d$y, "gaussian", 0.3),
  "logistic lasso" = answer(d$bad, "binomial", 1),
  "logistic ridge" = answer(d$bad, "binomial", 0, weights = d$w),
  "poisson net" = answer(d$visits, "poisson", 0.5, offset = d$u),
  "cox lasso" = answer(Surv(d$time, d$status), "cox", 1))
writeLines(toJSON(list(rows = d, cases = cases), dataframe = "columns", digits = I(12), auto_unbox = TRUE),
           "likelihood_penalties.json")
