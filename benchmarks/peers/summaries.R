# R on the pooled file: a workbook's covariance, or a CSV's table by arm. It prints the variance of the first column.
path <- commandArgs(TRUE)[1]
if (endsWith(path, ".xlsx")) {
  variance <- cov(readxl::read_xlsx(path))[1, 1]
} else {
  rows <- data.table::fread(path)
  describe <- function(x) c(length(x), mean(x), sd(x), quantile(x, 1:3 / 4))
  by_arm <- rows[, lapply(.SD, describe), by = arm]
  overall <- rows[, lapply(.SD, describe), .SDcols = !"arm"]
  variance <- overall$x1[3]^2
}
cat(format(variance, digits = 15))
