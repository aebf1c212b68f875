# Writes MatchIt's lalonde into the working folder, with the balance and the effects that survey gives under each weight.
suppressMessages(library(survey))
data(lalonde, package = "MatchIt")
write.csv(lalonde, "lalonde.csv", row.names = FALSE)
ps <- fitted(glm(treat ~ age + educ + race + married + re74, binomial, lalonde, epsilon = 1e-14))
inverse <- ifelse(lalonde$treat == 1, 1 / ps, 1 / (1 - ps))
weights <- list(
  none = ps^0, inverse = inverse, overlap = ifelse(lalonde$treat == 1, 1 - ps, ps),
  trimmed = inverse * (ps >= 0.1 & ps <= 0.9)
)

answer <- function(w) {
  rows <- cbind(lalonde, w)[w > 0, ]
  arms <- lapply(split(rows, rows$treat), function(arm) svydesign(~1, weights = ~w, data = arm))
  of <- function(statistic, name) sapply(arms, function(arm) coef(statistic(reformulate(name), arm)))
  smd <- function(name) {
    if (name != "race") return(abs(diff(of(svymean, name))) / sqrt(mean(of(svyvar, name))))
    shares <- of(svymean, name)[-1, ]
    spread <- (diag(rowSums(shares)) - tcrossprod(shares)) / 2
    sqrt(mahalanobis(shares[, 1], shares[, 2], spread))
  }
  fit <- lm(re78 ~ treat, rows, weights = w)
  lapply(list(
    coef = coef(fit), se = sqrt(diag(sandwich::vcovHC(fit, "HC0"))),
    ess = c(tapply(rows$w, rows$treat, function(w) sum(w)^2 / sum(w^2))),
    smd = sapply(c("age", "educ", "race", "married", "re74"), smd), re74 = c(of(svymean, "re74"), sqrt(of(svyvar, "re74")))
  ), unname)
}
histogram <- unclass(table(lalonde$treat, cut(ps, 0:10 / 10, right = FALSE)))
jsonlite::write_json(c(lapply(weights, answer), list(histogram = unname(histogram))), "lalonde.json", digits = NA)
