# Models with random effects, and the heterogeneity of a coefficient over the sites.

fed_lmer <- function(formula, net, subset = NULL, levels = NULL, batch = NULL, wait = TRUE, ...) {
  plan <- mixed_plan(formula, "gaussian", list(subset = substitute(subset)), levels, parent.frame())
  fit_model(net, with_keys(plan, list(...), parent.frame()), batch, wait, match.call())
}

fed_glmer <- function(formula, family = stats::binomial, net, weights = NULL, subset = NULL, levels = NULL,
                      batch = NULL, wait = TRUE, ...) {
  columns <- as.list(substitute(list(weights = weights, subset = subset)))[-1]
  plan <- mixed_plan(formula, family, columns, levels, parent.frame())
  fit_model(net, with_keys(plan, list(...), parent.frame()), batch, wait, match.call())
}

mixed_plan <- function(formula, family, columns, levels, where) {
  plan <- model_plan(with_quoted_site(formula), family, columns, NULL, NULL, levels, where)
  if (!grepl(" | ", plan$model[[1]]$formula, fixed = TRUE)) {
    refuse("`formula` needs a random term, as in y ~ x + (1 | unit) or y ~ t + (1 + t | unit).")
  }
  plan
}

# With random slopes, as lme4's VarCorr.
effect_covariance <- function(components) {
  if (length(components[["effects"]])) number_matrix(components[["covariance"]], unlist(components[["effects"]]))
}

# By the names that metafor uses, with I2 in per cent as there.
heterogeneity_figures <- function(found) {
  keys <- c(k = "sites", QE = "q", QEp = "p", I2 = "i2", tau2 = "tau2", b = "coef", se = "se")
  if (!is.null(found)) numbers(found[keys], names(keys)) * ifelse(keys == "i2", 100, 1)
}
