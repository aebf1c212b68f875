# Makes impute_answers.json.gz: synthetic rows with gaps, and what mice gives on them. Run it in this folder.
library(mice)
library(survival)
set.seed(1)

n <- 450
d <- data.frame(site = rep(1:3, each = n / 3), age = round(rnorm(n, 60, 10)))
d$bmi <- round(27 + 0.1 * (d$age - 60) + rnorm(n, 0, 4), 1)
d$chol <- round(200 + 4 * (d$bmi - 27) + rnorm(n, 0, 30))
d$smoker <- rbinom(n, 1, plogis((60 - d$age) / 20 - 0.5))
d$stage <- sample(c("I", "II", "III"), n, replace = TRUE)
risk <- with(d, 0.03 * (age - 60) + 0.08 * (bmi - 27) + 0.01 * (chol - 200) + 0.5 * smoker + 0.6 * (stage == "III"))
d$sbp <- round(130 + 10 * risk + rnorm(n, 0, 8))
d$died <- rbinom(n, 1, plogis(risk - 1))
life <- rexp(n, exp(risk) / 500)
watched <- runif(n, 100, 900)
d$time <- ceiling(pmin(life, watched))
d$status <- as.integer(life < watched)
d$bmi[runif(n) < plogis((d$age - 70) / 8)] <- NA
d$chol[d$site == 3] <- NA
d$smoker[runif(n) < 0.2] <- NA
d$stage[runif(n) < 0.15] <- NA

terms <- with(d, data.frame(age, bmi, chol, smoker = factor(smoker), stage = factor(stage)))
answer <- function(outcomes, fit) {
  copies <- mice(cbind(terms, outcomes), m = 200, maxit = 6, defaultMethod = c("norm", "logreg", "polyreg", "polr"),
                 printFlag = FALSE)
  found <- pool(lapply(complete(copies, "all"), fit))$pooled
  list(coef = found$estimate, se = sqrt(found$t), fmi = found$fmi)
}
answers <- list(
  linear = answer(d["sbp"], function(copy) lm(sbp ~ ., copy)),
  logistic = answer(d["died"], function(copy) glm(died ~ ., binomial, copy)),
  cox = answer(data.frame(status = d$status, hazard = nelsonaalen(d, time, status)), function(copy) {
    copy <- cbind(copy, d[c("time", "site")])
    coxph(Surv(time, status) ~ age + bmi + chol + smoker + stage + strata(site), copy)
  })
)

# Rubin's rules alone, on three fits of a line to 20 rows each.
fits <- lapply(0:2, function(i) lm(sbp ~ age, d[20 * i + 1:20, ]))
rules <- pool(fits)
shown <- summary(rules, conf.int = TRUE)
answers$rules <- c(rules$pooled[c("estimate", "df", "riv", "fmi")], list(
  se = shown$std.error, p = shown$p.value, high = shown[["97.5 %"]]
))

file <- gzfile("impute_answers.json.gz", "w")
writeLines(jsonlite::toJSON(c(list(rows = as.list(d)), answers), digits = NA, na = "null"), file)
close(file)
