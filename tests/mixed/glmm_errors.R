# Fits GLMMs with lme4 and ordinal, and stores their estimates and standard errors.
# Usage: Rscript tests/mixed/glmm_errors.R tests/mixed/glmm_errors.json
suppressMessages({library(lme4); library(ordinal)})
control <- glmerControl(optimizer = "bobyqa", tolPwrss = 1e-11, optCtrl = list(rhoend = 1e-9))

# Eight groups of five ratings: the effect and the groups' variance are strongly correlated.
set.seed(1)
few <- data.frame(g = rep(1:8, each = 5), x = round(rnorm(40), 2))
few$y <- findInterval(2.5 * few$x + 3 * rnorm(8)[few$g] + rlogis(40), c(-2, 2))

bacteria <- transform(MASS::bacteria, trt = as.character(trt))
cases <- cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)
fits <- list(
  few_groups = clmm(factor(y) ~ x + (1 | g), data = transform(few, g = factor(g))),
  bacteria = glmer(y ~ trt + I(week > 2) + (1 | ID), bacteria, binomial, control = control),
  bacteria_slopes = glmer(y ~ trt + week + (week | ID), bacteria, binomial, control = control),
  cbpp = glmer(cases, cbpp, binomial, control = control),
  cbpp_cloglog = glmer(cases, cbpp, binomial("cloglog"), control = control),
  epil = glmer(y ~ lbase + trt + (1 | subject), MASS::epil, poisson, control = control),
  epil_overdispersed = glmer.nb(y ~ lbase + trt + (1 | subject), MASS::epil, control = control),
  ticks_nested = glmer(
    TICKS ~ factor(YEAR) + (1 | BROOD) + (1 | LOCATION), grouseticks, poisson, control = control
  )
)
tables <- lapply(fits, function(fit) {
  table <- coef(summary(fit))
  # projsel lists thresholds after the coefficients.
  table <- table[order(grepl("|", rownames(table), fixed = TRUE)), ]
  list(estimate = unname(table[, 1]), se = unname(table[, 2]), p_value = unname(table[, 4]))
})
versions <- sapply(c("lme4", "ordinal"), \(p) as.character(packageVersion(p)), simplify = FALSE)
jsonlite::write_json(
  list(versions = versions, few_groups = as.list(few), fits = tables),
  commandArgs(TRUE)[1], auto_unbox = TRUE, digits = I(8)
)
