# Running `gramfed ask`. No shell is involved, and a plan travels in a file.

WAITING <- 75
KEPT_FILES <- c("result.json", "moments.bin") # from which `gramfed examine` works

connect <- function(invite, home = NULL, fingerprint = NULL, address = NULL, quiet = FALSE,
                    command = getOption("gramfed.command", "gramfed")) {
  command[1] <- Sys.which(path.expand(command[1]))
  if (!nzchar(command[1])) {
    refuse("The gramfed command was not found. Put it on the PATH, or give its path as `command`.")
  }
  command[1] <- absolute(command[1])
  flags <- c(
    flag("invite", absolute(one_text(invite, "invite"))),
    flag("home", if (!is.null(home)) absolute(one_text(home, "home"))),
    flag("fingerprint", fingerprint),
    flag("address", address)
  )
  net <- structure(list(invite = invite, command = command, flags = flags, quiet = quiet), class = "gramfed_consortium")
  run_ask(net)
  net
}

print.gramfed_consortium <- function(x, ...) {
  cat("A gramfed consortium, by the invitation ", x$invite, "\n", sep = "")
  invisible(x)
}

refuse <- function(..., class = NULL) {
  stop(errorCondition(paste0(...), class = c(class, "gramfed_error")))
}

warn <- function(...) warning(warningCondition(paste0(...), class = "gramfed_warning"))

one_text <- function(value, name) {
  if (!is.character(value) || length(value) != 1 || is.na(value)) {
    refuse("`", name, "` must be one string.")
  }
  value
}

flag <- function(name, value) {
  if (!is.null(value)) paste0("--", name, "=", one_text(value, name))
}

# So that setwd() changes nothing. Links stay, since a virtual environment's Python is one.
absolute <- function(path) {
  path <- path.expand(path)
  if (grepl("^([/\\\\]|[A-Za-z]:)", path)) path else file.path(getwd(), path)
}

# The parsed result.json. With `keep`, its attribute "files" has the bytes of `KEPT_FILES`.
ask <- function(net, plan, batch, wait, keep = FALSE) {
  force(plan)
  if (!inherits(net, "gramfed_consortium")) {
    refuse("`net` must be what gramfed::connect() returns.")
  }
  dir.create(folder <- tempfile("gramfed"))
  on.exit(unlink(folder, recursive = TRUE))
  writeLines(toml(plan), file.path(folder, "question.toml"))
  flags <- c("--plan=question.toml", flag("batch", batch), if (!wait) "--no-wait", if (keep) "--out=result")
  result <- run_ask(net, flags, folder)
  for (text in result[["warnings"]]) warn(text)
  warn_of_changed_fits(plan, result)
  paths <- stats::setNames(file.path(folder, "result", KEPT_FILES), KEPT_FILES)
  structure(result, files = if (keep) lapply(paths, function(path) readBin(path, "raw", file.size(path))))
}

run_ask <- function(net, flags = NULL, folder = NULL) {
  jsonlite::parse_json(run_gramfed(net$command, c("ask", net$flags, flags, "--json"), folder, net$quiet))
}

# What the command prints. Its progress comes as messages, and its error as a condition.
run_gramfed <- function(command, arguments, folder, quiet = FALSE) {
  has_failed <- FALSE
  progress <- function(line, process) {
    has_failed <<- has_failed || grepl("^(Error|Usage): ", line)
    if (!has_failed && !quiet) message(line)
  }
  printed <- tempfile("gramfed") # processx would read a pipe a few lines at a time
  on.exit(unlink(printed))
  done <- processx::run(
    command[1], c(command[-1], arguments),
    wd = folder, error_on_status = FALSE, stdout = printed, stderr_line_callback = progress,
    env = c("current", PYTHONIOENCODING = "utf-8"), encoding = "UTF-8"
  )
  if (!identical(as.integer(done$status), 0L)) {
    lines <- strsplit(done$stderr, "\r?\n")[[1]]
    if (isTRUE(done$status == WAITING)) {
      refuse(utils::tail(lines, 1), class = "gramfed_waiting")
    }
    start <- match(TRUE, startsWith(lines, "Error: "))
    if (is.na(start)) {
      refuse("gramfed stopped with status ", done$status, ".\n", paste(utils::tail(lines, 20), collapse = "\n"))
    }
    refuse(sub("^Error: ", "", paste(lines[start:length(lines)], collapse = "\n")))
  }
  text <- rawToChar(readBin(printed, "raw", file.size(printed)))
  Encoding(text) <- "UTF-8"
  text
}

# JSON's null is NA.
numbers <- function(values, names = NULL) {
  values[lengths(values) == 0] <- NA_real_
  stats::setNames(as.numeric(unlist(values)), names)
}

number_matrix <- function(rows, row_names, column_names = row_names) {
  cells <- as.numeric(unlist(lapply(rows, numbers)))
  matrix(cells, length(row_names), length(column_names), byrow = TRUE, dimnames = list(row_names, column_names))
}

whose_rows <- function(result, n) {
  sites <- unlist(result[["sites"]])
  absent <- unlist(result[["sites_left_out"]])
  paste0(
    format(n, big.mark = ",", scientific = FALSE), " rows at ", length(sites), " sites",
    if (length(absent)) paste0(", without ", toString(absent))
  )
}
