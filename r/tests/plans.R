# What can be checked with no consortium.

same <- function(found, expected) if (!identical(found, expected)) stop(deparse(found), " is not ", deparse(expected))
refusal <- function(call) tryCatch(call, gramfed_error = conditionMessage)
text_of <- function(formula) gramfed:::formula_text(formula, environment())

same(gramfed:::toml_text("a\"\\\n\u00e9"), "\"a\\U00000022\\U0000005C\\U0000000A\\U000000E9\"")
same(gramfed:::toml(list(a = list("x"), b = NULL, c = list(d = "y"))), c('"a" = ["x"]', '"c" = {"d" = "y"}'))

third <- 1 / 3
same(text_of(`odd name` ~ I(x > 0.1) + poly(x, 2L, raw = TRUE)), "`odd name` ~ I(x > 0.1) + poly(x, 2, raw = TRUE)")
same(text_of(y ~ I(x > .(third))), "y ~ I(x > 0.33333333333333331)")
same(text_of("y ~ (a + b)^2 + log(a^2)"), "y ~ (a + b)^2 + log(a^2)")
long <- reformulate(paste0("column", 1:300), "y")
same(str2lang(text_of(long))[[3]], long[[3]])
for (pair in list(quote(a + b), quote(c("a", "b")), c("a", "b"))) same(gramfed:::cluster_names(pair), list("a", "b"))
same(gramfed:::toml(list(lags = 2)), '"lags" = 2')

keys <- list(random.method = "plm", subgroups = c("a", "b"), require = "x", derive = list(old = ~ age > .(third)))
plan <- gramfed:::with_keys(list(model = list(list(formula = "y ~ x"))), c(keys, list(plan = list(rows = "own"))), globalenv())
same(plan$model[[1]], list(formula = "y ~ x", random_method = "plm", subgroups = list("a", "b"), name = "main"))
same(c(plan)[-1], list(derive = list(old = "age > 0.33333333333333331"), require = list("x"), rows = "own"))

stopifnot(
  grepl("Write I(a^2)", refusal(text_of(y ~ b + b:a^2)), fixed = TRUE),
  grepl("two sides", refusal(text_of(~a))),
  grepl("connect()", refusal(gramfed::fed_lm(y ~ x, data.frame())), fixed = TRUE),
  grepl("one column", refusal(gramfed::fed_lm(y ~ x, NULL, cluster = ~ a + b + c))),
  grepl("name of a plan's key", refusal(gramfed::fed_cov(~a, NULL, NULL, NULL, TRUE, 3))),
  grepl("not found", refusal(gramfed::connect("a.invite", command = "no-such-program")))
)
