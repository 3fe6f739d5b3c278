# Reference cases in mgcv (by REML) and glmmTMB. Prints: case, package, CPU seconds, linear predictors.
suppressMessages({
  library(mgcv)
  library(glmmTMB)
})
folder <- commandArgs(TRUE)[1]
read <- function(name) read.csv(file.path(folder, paste0(name, ".csv")))

with_areas <- function(name) {
  edges <- read(paste0(name, "_edges"))
  ids <- seq_len(max(edges))
  neighbours <- lapply(ids, function(i) c(edges[edges[[1]] == i, 2], edges[edges[[2]] == i, 1]))
  data <- read(name)
  data$unit <- factor(data$area)
  data$area <- factor(data$area, levels = ids)
  list(data = data, xt = list(nb = setNames(neighbours, ids)))
}

report <- function(name, package, fit) {
  seconds <- Inf
  for (i in 1:2) seconds <- min(seconds, sum(system.time(result <- fit())[1:2]))
  cat(name, package, seconds, predict(result, type = "link"), "\n")
}

tokyo <- read("tokyo")
report("tokyo", "mgcv", function() {
  gam(cbind(rainy, trials - rainy) ~ s(day, bs = "cc", k = 30), binomial, tokyo,
      knots = list(day = c(0.5, 366.5)), method = "REML")
})
epil <- read("epil")
report("epil", "glmmTMB", function() {
  glmmTMB(count ~ c_lbase4 + c_trt + c_bt + c_lage + c_v4 + (1 | subject) + (1 | obs), epil, poisson)
})
# With one row for each area, gam cannot also take an independent effect, nor a field of full rank.
germany <- with_areas("germany")
report("germany", "mgcv", function() {
  gam(count ~ offset(log(expected)) + s(area, bs = "mrf", xt = germany$xt, k = 200) + s(smoking),
      poisson, germany$data, method = "REML")
})
zambia <- with_areas("zambia")
report("zambia", "mgcv", function() {
  gam(hazstd ~ c_bmi + rcw + edu1 + edu2 + tpr + sex + s(area, bs = "mrf", xt = zambia$xt) +
        s(unit, bs = "re") + s(age_months, k = 20),
      data = zambia$data, method = "REML", drop.unused.levels = FALSE)
})
shares <- with_areas("beta_star")
report("beta_star", "mgcv", function() {
  gam(y ~ x + s(area, bs = "mrf", xt = shares$xt) + s(unit, bs = "re") + s(z_bin),
      betar(), shares$data, method = "REML")
})
