# Each kind of analysis against R's own, after connect.R.

fit <- fed_lm(y ~ x * arm + log(z), net)
expected <- lm(y ~ x * arm + log(z), rows)
like(fit, expected)
figures <- c("sigma", "r.squared", "adj.r.squared")
close_to(summary(fit)[figures], summary(expected)[figures])
print(fit)
print(summary(fit))

least <- 1.5
like(
  fed_lm(y ~ x + z * I(x^2), net, weights = 1 / w, subset = z > .(least) & arm != "b"),
  lm(y ~ x + z * I(x^2), rows, weights = 1 / w, subset = z > least & arm != "b")
)

warned <- NULL
fit <- withCallingHandlers(fed_lm(y ~ x + I(2 * x), net, weights = w), gramfed_warning = function(w) warned <<- w)
like(fit, lm(y ~ x + I(2 * x), rows, weights = w))
stopifnot(grepl("collinear", conditionMessage(warned)))

kinds <- list(`the "kind"` = sort(unique(rows$`the "kind"`)))
fit <- fed_lm(y ~ `the "kind"`, net, levels = kinds)
close_to(unname(coef(fit)), unname(coef(lm(y ~ `the "kind"`, rows))))

expected <- lm(y ~ x + z, rows)
close_to(vcov(fed_lm(y ~ x + z, net, errors = "HC3")), sandwich::vcovHC(expected, "HC3"))
close_to(vcov(fed_lm(y ~ x + z, net, cluster = ~unit)), sandwich::vcovCL(expected, rows$unit, type = "HC1"))
close_to(vcov(fed_lm(y ~ x + z, net, effects = "fixed", unit = unit)), vcov(lm(y ~ x + z + factor(unit), rows))[2:3, 2:3])
both <- sandwich::vcovCL(expected, rows[c("unit", "arm")], fix = TRUE)
close_to(vcov(suppressWarnings(fed_lm(y ~ x + z, net, cluster = ~ unit + arm))), both)

fit <- suppressWarnings(fed_lm(y ~ x + z | visits + w + z, net))
first <- lm(x ~ visits + w + z, rows)
close_to(unname(coef(fit)), unname(coef(lm(y ~ fitted(first) + z, rows))))
close_to(summary(fit)$diagnostics["first_stage.x", "statistic"], anova(lm(x ~ z, rows), first)$F[2])
print(summary(fit))

within <- fed_glm(visits ~ x + z, poisson, net, effects = "fixed", unit = unit)
close_to(coef(within), coef(exact_glm(visits ~ x + z + factor(unit), poisson))[2:3])
stopifnot(fed_lm(y ~ x, net, effects = "random", unit = unit, random.method = "plm")$model$random_method == "plm")

fit <- fed_glm(died ~ x + arm, binomial, net)
expected <- exact_glm(died ~ x + arm, binomial)
like(fit, expected, confint.default)
close_to(summary(fit)$aic, expected$aic)
ratios <- tidy(fit, conf.int = TRUE, exponentiate = TRUE)
close_to(ratios$estimate, unname(exp(coef(expected))))
close_to(ratios$conf.high, unname(exp(confint.default(expected)[, 2])))
print(summary(fit))
like(fed_glm(died ~ x, binomial("probit"), net), exact_glm(died ~ x, binomial("probit")), confint.default)
counts <- visits ~ x + offset(log(z))
like(fed_glm(counts, poisson(), net), exact_glm(counts, poisson), confint.default)
like(fed_glm(y ~ x, net = net), lm(y ~ x, rows))

library(survival)
rows$site <- rep(1:3, each = 400)
fit <- fed_coxph(Surv(z, died) ~ x + arm + strata("@site"), net, robust = TRUE)
expected <- coxph(Surv(z, died) ~ x + arm + strata(site), rows, robust = TRUE, eps = 1e-11)
close_to(list(coef(fit), vcov(fit), summary(fit)$nevent), list(coef(expected), vcov(expected), expected$nevent))
close_to(rownames(summary(fit)$zph), c("x", "arm", "GLOBAL"))
print(summary(fit))
grid <- c(1.75, 7 / 3, 4)
cut_off <- coxph(Surv(pmin(z, 7 / 3), died * (z <= 7 / 3)) ~ x + strata(site), rows)
close_to(coef(fed_coxph("Surv(z, died) ~ x + strata(@site)", net, grid[1:2])), coef(cut_off))
curves <- fed_survfit(Surv(z, died) ~ arm, net, grid, subset = w > .(least))
expected <- summary(survfit(Surv(z, died) ~ arm, rows, subset = w > least), grid, extend = TRUE)
close_to(unname(as.list(tidy(curves)[1:7])), unname(expected[c("time", "n.risk", "n.event", "surv", "std.err", "lower", "upper")]))
print(curves)
plot(curves)
rows$state <- cut(rows$x, c(-Inf, -0.5, 0.5, Inf), labels = c("censored", "b", "c"))
curves <- fed_survfit(Surv(z, cut(x, c(-Inf, -0.5, 0.5, Inf), labels = c("censored", "b", "c"))) ~ arm, net, grid, weights = w, rmst = 2)
close_to(tidy(curves, cause = "b")$estimate, summary(survfit(Surv(z, state) ~ arm, rows, weights = w), grid, extend = TRUE)$pstate[, 2])
print(curves)
plot(curves, cause = "b")
fit <- fed_coxph(Surv(z / 2, z, died) ~ x, net, weights = w, ties = "breslow")
expected <- coxph(Surv(z / 2, z, died) ~ x, rows, weights = w, ties = "breslow", id = seq_along(z))
stopifnot(abs(coef(fit) - coef(expected)) < 0.01 * sqrt(vcov(expected)), abs(vcov(fit) / vcov(expected) - 1) < 0.01)
# The last steps rest on a row or two, whose own risks no total shows.
before_the_tail <- function(steps) max(steps$hazard[steps$time <= quantile(rows$z, 0.95)])
stopifnot(all.equal(before_the_tail(fed_basehaz(fit)), before_the_tail(basehaz(expected, centered = FALSE)), tolerance = 0.02))

fit <- fed_lmer(y ~ x + (1 | unit), net)
expected <- lme4::lmer(y ~ x + (1 | unit), rows)
stopifnot(all.equal(coef(summary(fit))[, 1:2], coef(summary(expected))[, 1:2], tolerance = 1e-5))
fit <- fed_glmer("died ~ x + (1 | @site)", binomial, net)
expected <- lme4::glmer(died ~ x + (1 | place), rows, binomial, nAGQ = 25)
stopifnot(all.equal(coef(fit), lme4::fixef(expected), tolerance = 1e-3), summary(fit)$icc < 0.5)
own <- sapply(split(rows, rows$place), function(site) coef(summary(lm(y ~ x, site)))["x", 1:2])
compared <- summary(fed_lm(y ~ x, net, heterogeneity = "x"))
close_to(compared$heterogeneity[["QE"]], deviance(lm(own[1, ] ~ 1, weights = own[2, ]^-2)))
print(compared)
imputed <- summary(fed_lm(y ~ I(ifelse(z > 3, NA, x)), net, impute = 3, seed = 2))
stopifnot(nobs(imputed$fit) == nrow(rows), imputed$fit$model$imputation$seed == 2, all(imputed$imputation[, "fmi"] > 0))
print(imputed)

found <- fed_cov(~ x + y + z, net)
expected <- cov.wt(rows[c("x", "y", "z")], cor = TRUE)
close_to(unclass(found)[names(expected)], expected)
close_to(tidy(found)$correlation[2], cor(rows$x, rows$y))
close_to(princomp(covmat = found)$sdev, princomp(covmat = expected)$sdev)
close_to(summary(fed_cov("x", net))$sd, sd(rows$x))
print(found)

found <- fed_table(~ x + visits + arm | died, net, tests = TRUE, levels = list(died = 0:1), quantiles = 0.9)
of <- split(tidy(found), tidy(found)$column)
close_to(of$x$mean, unname(c(tapply(rows$x, rows$died, mean), mean(rows$x))))
close_to(of$x$p.value[1], t.test(x ~ died, rows)$p.value)
close_to(of$visits$q3[3], unname(quantile(rows$visits, 0.75)))
close_to(of$x[["90%"]][3], unname(quantile(rows$x, 0.9)))
stopifnot(sum(rownames(as.matrix(found)) == "  90% quantile") == 2)
close_to(of$arm$count[of$arm$group == "1"], as.vector(table(rows$arm[rows$died == 1])))
close_to(nobs(fed_table("x", net, subset = z > .(least), quartiles = FALSE)), sum(rows$z > least))
print(found)
checked <- fed_glm(died ~ z, binomial, net, checks = TRUE)
pairs <- wilcox.test(z ~ died, rows)$statistic / prod(table(rows$died))
stopifnot(abs(checked$model$checks$auc - pairs) < 1e-3)

stopifnot(
  grepl("cloglog|link", refusal(fed_glm(died ~ x, binomial("cloglog"), net))),
  grepl("link", refusal(fed_glm(y ~ x, gaussian("log"), net))),
  grepl("family", refusal(fed_glm(visits ~ x, quasipoisson, net))),
  grepl("scale", refusal(fed_lm(y ~ scale(x), net))),
  grepl("declined", refusal(fed_lm(y ~ secret, net))),
  grepl("unknown key", refusal(fed_lm(y ~ x, net, imput = 3))),
  grepl("95%", refusal(confint(fit, level = 0.9))),
  grepl("nowhere.invite", refusal(connect("nowhere.invite", command = c(python, "-m", "gramfed"))))
)

later <- function() tryCatch(fed_lm(w ~ visits + z, net, errors = "hc1", wait = FALSE), gramfed_waiting = function(e) NULL)
while (is.null(fit <- later())) Sys.sleep(0.2)
close_to(coef(fit), coef(lm(w ~ visits + z, rows)))
cat("All agree.\n")
