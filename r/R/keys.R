# The keys that pass through `...` to the plan, and the earlier fits that they name.

# A column's name, or an expression that the plan derives under its own text as the name.
variable_name <- function(expression, argument) {
  if (is.call(expression)) structure(code_of(expression), class = "derived") else column_name(expression, argument)
}

# A one-sided formula is an expression of the sites' columns, and a vector of any length but 1 is an array.
plan_value <- function(value, key = "") {
  if (inherits(value, "formula")) {
    side <- filled(value, environment(value))
    return(if (key == "weights") variable_name(side, key) else code_of(side))
  }
  if (is.factor(value)) value <- as.character(value)
  if (is.list(value) || length(value) > 1) lapply(value, plan_value) else value
}

# `derive`, `require`, `sites` and the entries of `plan` go to the plan itself, and any other key to its analysis.
with_keys <- function(plan, keys, where) {
  if (length(keys) && (is.null(names(keys)) || !all(nzchar(names(keys))))) {
    refuse("Each further argument needs the name of a plan's key, as in impute = 20.")
  }
  keys <- stats::setNames(Map(plan_value, keys, names(keys)), chartr(".", "_", as.character(names(keys))))
  arrays <- lapply(keys[intersect(c("require", "sites"), names(keys))], as.list)
  own <- keys[setdiff(names(keys), c("derive", "require", "sites", "plan"))]
  kind <- intersect(c("model", "table", "curve"), names(plan))
  if (length(kind)) plan[[kind]][[1]][names(own)] <- own else plan[names(own)] <- own
  derived <- unique(rapply(plan, unclass, "derived", how = "unlist"))
  plan$derive <- merged(as.list(stats::setNames(derived, derived)), as.list(keys[["derive"]]), "derive")
  with_earlier_fits(utils::modifyList(plan, c(Filter(length, arrays), keys[["plan"]])), where)
}

# Two named lists as one. A name that is in both must mean the same.
merged <- function(first, second, key) {
  if (length(second) && is.null(names(second))) {
    refuse("`", key, "` must be a named list, as in list(old = ~ age >= 65).")
  }
  for (name in intersect(names(first), names(second))) {
    if (!identical(first[[name]], second[[name]])) {
      refuse("In `", key, "`, ", name, " means one thing here and another in an earlier fit. Give one a new name.")
    }
  }
  both <- c(first, second[setdiff(names(second), names(first))])
  if (length(both)) both
}

# For predict(score) or residuals(score), where `score` is a fit of the caller's, that model joins the plan.
with_earlier_fits <- function(plan, where) {
  texts <- unlist(plan)
  named <- regmatches(texts, gregexpr("\\b(predict|residuals)\\( *\\K[[:alnum:]._]+", texts, perl = TRUE))
  found <- lapply(stats::setNames(nm = unique(as.character(unlist(named)))), get0, where)
  fits <- Filter(function(fit) inherits(fit, "gramfed_model"), found)
  if (length(plan$model) && is.null(plan$model[[1]][["name"]])) plan$model[[1]]$name <- "main"
  for (name in names(fits)) {
    earlier <- fits[[name]]$plan
    earlier$model[[1]]$name <- name
    plan$model <- unique(c(plan$model, earlier$model))
    for (key in c("levels", "derive")) plan[[key]] <- merged(plan[[key]], earlier[[key]], key)
    plan$rows <- "own" # so that neither model costs the other a row
  }
  structure(plan, fits = fits)
}

warn_of_changed_fits <- function(plan, result) {
  fits <- attr(plan, "fits")
  for (name in intersect(names(fits), names(result[["models"]]))) {
    if (!isTRUE(all.equal(numbers(result[["models"]][[name]][["coef"]]), unname(coef(fits[[name]])), 1e-6))) {
      warn("`", name, "` was fitted again, and its coefficients have changed, since this question has other rows.")
    }
  }
}
