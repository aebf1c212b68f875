# MASS on the pooled file: the coefficient of x1 and its standard error.
given <- commandArgs(trailingOnly = TRUE)
fit <- MASS::glm.nb(as.formula(given[2]), data.table::fread(given[1]))
cat(coef(fit)[["x1"]], sqrt(vcov(fit)["x1", "x1"]), "\n")
