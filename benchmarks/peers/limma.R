# limma on the pooled file, read by read.csv or fread: the first outcome's coefficient and moderated standard error.
library(limma)
given <- commandArgs(trailingOnly = TRUE)
rows <- if (given[2] == "fread") data.table::fread(given[1], data.table = FALSE) else read.csv(given[1])
fit <- eBayes(lmFit(t(as.matrix(rows[grep("^g[0-9]", names(rows))])), model.matrix(~ group + age, rows[c("group", "age")])))
write.csv(topTable(fit, 2, Inf), "limma.csv")
cat(fit$coefficients[1, 2], fit$stdev.unscaled[1, 2] * sqrt(fit$s2.post[1]), "\n")
