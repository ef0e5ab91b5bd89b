# Times projpred's search on draws that peers.py exported, and prints the result as JSON.
# Arguments: folder, formula, family, clusters, draws, largest size.
suppressMessages(library(projpred))
given <- as.list(commandArgs(TRUE))
names(given) <- c("folder", "formula", "family", "clusters", "draws", "size")
table_in <- function(name, ...) read.csv(file.path(given$folder, name), ...)

rows <- table_in("data.csv", stringsAsFactors = TRUE)
rows$position <- seq_len(nrow(rows))
eta <- unname(t(as.matrix(table_in("linpred.csv", header = FALSE))))
model <- as.formula(given$formula)
or_all_rows <- function(newdata) if (is.null(newdata)) rows else newdata
unavailable <- function(...) stop("There is no model to refit.")

reference <- init_refmodel(
  list(), rows, model,
  family = get(sub("bernoulli", "binomial", given$family))(),
  ref_predfun = function(fit, newdata = NULL) eta[or_all_rows(newdata)$position, , drop = FALSE],
  extract_model_data = function(object, newdata = NULL, ...) {
    y <- or_all_rows(newdata)[[as.character(model[[2]])]]
    list(y = y, weights = 1 + 0 * y, offset = 0 * y)
  },
  dis = if (given$family == "gaussian") table_in("sigma.csv", header = FALSE)[[1]],
  cvfun = unavailable, cvrefbuilder = unavailable
)
clock <- system.time(found <- suppressMessages(suppressWarnings(cv_varsel(
  reference, method = "forward", validate_search = FALSE, nclusters = as.integer(given$clusters),
  ndraws_pred = as.integer(given$draws), nterms_max = as.integer(given$size), verbose = FALSE, seed = 1
))))
cat(jsonlite::toJSON(auto_unbox = TRUE, list(
  seconds = clock[["user.self"]] + clock[["sys.self"]],
  version = format(packageVersion("projpred"))
)))
