# The zero-inflated salamanders in glmmTMB. Prints the elapsed seconds of the best warm fit.
suppressMessages(library(glmmTMB))
given <- commandArgs(TRUE)
data <- read.csv(file.path(given[1], "salamanders.csv"))
fit <- function() glmmTMB(count ~ mined + (1 | site), data, poisson, ziformula = ~mined)
stopifnot(abs(logLik(fit()) + 949.235) < 0.01)
cat(min(replicate(as.integer(given[2]), system.time(fit())[["elapsed"]])), "\n")
