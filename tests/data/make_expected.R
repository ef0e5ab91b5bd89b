#!/usr/bin/env Rscript
# Fits the models of models.json with lme4, mgcv and MASS, and writes expected.json.
# Run it through make_expected.py, which exports the data sets first.
suppressMessages({library(lme4); library(mgcv)})
invisible(Sys.setlocale("LC_COLLATE", "C"))  # the same baseline levels as in Python
args <- commandArgs(TRUE)
models <- jsonlite::read_json(args[1])

fit_one <- function(model) {
  data <- read.csv(file.path(args[2], paste0(model$data, ".csv")), stringsAsFactors = TRUE)
  if ("Subject" %in% names(data)) data$Subject <- factor(data$Subject)
  formula <- as.formula(if (is.null(model$r_formula)) model$formula else model$r_formula)
  reml <- identical(model$method, "REML")
  family <- switch(model$family,
    gaussian = gaussian(), poisson = poisson(), negative_binomial = NULL,
    binomial(if (is.null(model$link)) "logit" else model$link))
  if (model$package == "mgcv") {
    fit <- gam(formula, family, data, method = if (reml) "REML" else "ML")
    return(list(fitted = unname(fitted(fit))[seq(1, nrow(data), length.out = 60) |> floor()]))
  }
  control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-11, optCtrl = list(rhoend = 1e-9))
  fit <- switch(model$family,
    gaussian = lmer(formula, data, REML = reml, control = lmerControl(optimizer = "bobyqa")),
    negative_binomial = glmer.nb(formula, data, control = control),
    glmer(formula, data, family, control = control))
  list(loglik = as.numeric(logLik(fit)), coef = unname(fixef(fit)),
       sd = sort(unname(unlist(lapply(VarCorr(fit), attr, "stddev")))) |> I())
}

versions <- list(lme4 = as.character(packageVersion("lme4")), mgcv = as.character(packageVersion("mgcv")))
jsonlite::write_json(list(versions = versions, fits = lapply(models, fit_one)), args[3],
                     auto_unbox = TRUE, digits = I(9))
