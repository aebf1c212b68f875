# Run before each comparison, in the folder of a live consortium. The expected values are R's own, on the pooled rows.

library(gramfed)
options(warn = 1)
python <- commandArgs(TRUE)[1]
rows <- do.call(rbind, lapply(c("a", "b", "c"), function(site) {
  read.csv(paste0(site, ".csv"), check.names = FALSE, encoding = "UTF-8")
}))
close_to <- function(found, expected) {
  if (!isTRUE(verdict <- all.equal(found, expected, tolerance = 1e-7))) stop(toString(verdict))
}
like <- function(fit, expected, intervals = confint) {
  close_to(coef(fit), coef(expected))
  close_to(vcov(fit), vcov(expected))
  close_to(confint(fit), intervals(expected))
  close_to(coef(summary(fit))[!is.na(coef(fit)), ], coef(summary(expected)))
  close_to(nobs(fit), nobs(expected))
}
exact_glm <- function(formula, family) {
  first <- glm(formula, family, rows, control = list(epsilon = 1e-14, maxit = 100))
  glm(formula, family, rows, start = coef(first))
}
refusal <- function(call) tryCatch(call, gramfed_error = conditionMessage)

net <- connect("study/invitations/analyst.invite", home = "it's a $(home)", command = c(python, "-m", "gramfed"))
setwd(tempdir())
