# A peer in R on the pooled file: it reads the listed columns as `d`, runs the given code and prints its value.
given <- commandArgs(trailingOnly = TRUE)
d <- data.table::fread(given[1], select = readLines(given[2]), stringsAsFactors = TRUE, data.table = FALSE)
cat(format(as.numeric(eval(str2expression(given[3]))), digits = 15))
