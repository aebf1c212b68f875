# From R's formulas and arguments to a plan in TOML.

# All in ASCII, so that neither a quote nor the locale can change its meaning.
toml_text <- function(text) {
  codes <- utf8ToInt(enc2utf8(text))
  if (anyNA(codes)) {
    refuse("A name or a level is NA, or is not valid text.")
  }
  signs <- sprintf("\\U%08X", codes)
  is_plain <- codes >= 32 & codes < 127 & !codes %in% utf8ToInt("\"\\")
  signs[is_plain] <- intToUtf8(codes[is_plain], multiple = TRUE)
  paste0("\"", paste(signs, collapse = ""), "\"")
}

# A named list is a table, any other list an array, and a string, a number or a truth value itself.
toml_value <- function(value) {
  if (is.logical(value)) {
    return(tolower(value))
  }
  if (is.numeric(value)) {
    return(toString(format(value, digits = 17, scientific = FALSE)))
  }
  if (!is.list(value)) {
    return(toml_text(value))
  }
  if (is.null(names(value))) {
    return(paste0("[", toString(vapply(value, toml_value, "")), "]"))
  }
  paste0("{", toString(toml(value)), "}")
}

toml <- function(table) {
  table <- Filter(Negate(is.null), table)
  sprintf("%s = %s", vapply(names(table), toml_text, ""), vapply(table, toml_value, ""))
}

# The expression with each .(x) replaced by the caller's x. A one-sided formula stands for its right side.
filled <- function(expression, where) {
  expression <- do.call(bquote, list(expression, where))
  if (is.call(expression) && identical(expression[[1]], quote(`~`)) && length(expression) == 2) {
    return(expression[[2]])
  }
  expression
}

# With as many digits as give the same numbers back.
code_of <- function(expression) {
  written <- function(control) paste(trimws(deparse(expression, 500L, backtick = TRUE, control)), collapse = " ")
  short <- written(NULL)
  long <- written("digits17")
  if (identical(str2lang(short), str2lang(long))) short else long
}

formula_text <- function(formula, where) {
  if (is.character(formula)) {
    formula <- stats::as.formula(one_text(formula, "formula"), where)
  }
  if (!inherits(formula, "formula") || length(formula) != 3) {
    refuse("`formula` must have two sides, as in y ~ x.")
  }
  sides <- lapply(as.list(formula)[2:3], filled, environment(formula))
  refuse_bare_powers(sides[[2]])
  paste(code_of(sides[[1]]), "~", code_of(sides[[2]]))
}

# To lm(), x^2 is x. To gramfed it is the square.
refuse_bare_powers <- function(term) {
  is_operator <- function(part) is.call(part) && deparse(part[[1]])[1] %in% c("+", "-", "*", "/", ":", "^", "%in%", "(", "|")
  if (!is_operator(term)) {
    return(invisible())
  }
  if (identical(term[[1]], quote(`^`))) {
    base <- term[[2]]
    while (is.call(base) && identical(base[[1]], quote(`(`))) base <- base[[2]]
    if (!is_operator(base) && !identical(base, quote(.))) {
      refuse("In R, ", code_of(term), " in a formula is no power. Write I(", code_of(term), ").")
    }
  }
  for (part in as.list(term)[-1]) refuse_bare_powers(part)
}

column_name <- function(expression, argument) {
  if (is.name(expression) || (is.character(expression) && length(expression) == 1)) {
    return(as.character(expression))
  }
  if (!is.null(expression)) {
    refuse("`", argument, "` must name one column of the sites' data.")
  }
}

# One column, or two as in ~ firm + year or c("firm", "year").
cluster_names <- function(expression) {
  is_pair <- is.call(expression) && deparse(expression[[1]])[1] %in% c("+", "c") && length(expression) == 3
  if (is_pair || (is.character(expression) && length(expression) == 2)) {
    return(unname(lapply(as.list(expression)[length(expression) - 1:0], column_name, "cluster")))
  }
  column_name(expression, "cluster")
}

condition_text <- function(subset) {
  if (is.character(subset)) one_text(subset, "subset") else if (!is.null(subset)) code_of(subset)
}

one_flag <- function(value, name) {
  if (!isTRUE(value) && !isFALSE(value)) {
    refuse("`", name, "` must be TRUE or FALSE.")
  }
  value
}

levels_table <- function(levels) {
  if (!length(levels)) {
    return(NULL)
  }
  if (!is.list(levels) || is.null(names(levels)) || !all(nzchar(names(levels)))) {
    refuse("`levels` must be a named list, as in list(arm = c(\"control\", \"treated\")).")
  }
  lapply(levels, function(each) as.list(as.character(if (is.factor(each)) base::levels(each) else each)))
}

# gramfed itself refuses a family or a link that it lacks.
family_keys <- function(family) {
  if (is.character(family)) {
    return(list(family = one_text(family, "family")))
  }
  if (is.function(family)) {
    family <- family()
  }
  if (!inherits(family, "family")) {
    refuse("`family` must be such as binomial, binomial(\"probit\"), poisson or \"negative-binomial\".")
  }
  list(family = family$family, link = family$link)
}

# `unevaluated` holds the arguments that speak of the sites' columns.
model_plan <- function(formula, family, unevaluated, errors, effects, levels, where, lags = NULL, method = NULL) {
  given <- lapply(unevaluated, filled, where)
  model <- list(
    formula = formula_text(formula, where),
    weights = variable_name(given$weights, "weights"),
    subset = condition_text(given$subset),
    errors = if (!is.null(errors)) tolower(one_text(errors, "errors")) else if (!is.null(given$cluster)) "cluster",
    cluster = cluster_names(given$cluster),
    effects = if (!is.null(effects)) one_text(effects, "effects"),
    unit = column_name(given$unit, "unit"),
    time = column_name(given$time, "time"),
    lags = lags,
    method = if (!is.null(method)) one_text(method, "method")
  )
  list(levels = levels_table(levels), model = list(c(model, family_keys(family))))
}
