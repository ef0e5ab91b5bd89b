# Writes criteria_expected.json. From the repository's root: Rscript tests/mixed/make_criteria.R
suppressMessages({library(lmerTest); library(cAIC4); library(jsonlite)})

control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
expected <- lapply(read_json("tests/mixed/criteria_models.json"), function(model) {
  arguments <- list(
    as.formula(model$formula), get(model$data),
    REML = model$method == "REML", control = control
  )
  fit <- do.call(lme4::lmer, arguments)
  criterion <- cAIC(fit)
  tests <- anova(do.call(lmerTest::lmer, arguments))
  list(
    caic = criterion$caic, df = criterion$df, terms = I(rownames(tests)),
    f = I(tests[["F value"]]), denominator_df = I(tests$DenDF), p_value = I(tests[["Pr(>F)"]])
  )
})
write_json(expected, "tests/mixed/criteria_expected.json", auto_unbox = TRUE, digits = NA)
