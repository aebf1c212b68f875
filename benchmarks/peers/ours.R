# gramfed's R package: it asks a consortium a plan's question, and prints one number of the result.
library(gramfed)
given <- commandArgs(trailingOnly = TRUE)
net <- connect(given[1], home = "analyst.home", quiet = TRUE, command = c(given[4], "-m", "gramfed"))
plan <- jsonlite::read_json(given[2])
kind <- intersect(c("model", "table", "curve"), names(plan))
found <- if (length(kind)) {
  # fed_lm, fed_lmer and fed_coxph differ from fed_glm only in their arguments.
  ask <- list(model = fed_glm, table = fed_table, curve = fed_survfit)[[kind]]
  keys <- plan[[kind]][[1]]
  if (length(plan[[kind]]) == 2) { # a model that reads an earlier fit
    score <- do.call(ask, c(plan$model[[2]], list(net = net)))
  }
  plan[[kind]] <- NULL
  keys$derive <- plan$derive
  do.call(ask, c(keys, list(net = net, plan = plan)))$result
} else if (is.null(plan$screen)) {
  fed_cov(plan$columns, net, plan = plan)$result
} else {
  gramfed:::ask(net, plan, batch = NULL, wait = TRUE) # a screen has no function of its own
}
for (key in strsplit(given[3], ".", fixed = TRUE)[[1]]) {
  found <- found[[if (grepl("^[0-9]+$", key)) as.integer(key) + 1 else key]]
}
cat(format(found, digits = 15))
