# Rscript survreg.R FILE TESTS N
# FILE holds doubles: all times, then failure flags, then 1 / kT. Prints the seconds for each fit,
# then each fit's slope and standard error. Only the fits are timed.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
tests <- as.integer(arguments[2])
n <- as.integer(arguments[3])
data <- array(readBin(arguments[1], "double", 3 * tests * n), c(n, tests, 3))
inputs <- lapply(seq_len(tests), function(i) {
  list(x = cbind(1, data[, i, 3]), y = cbind(log(data[, i, 1]), data[, i, 2]))
})
control <- survreg.control()
one <- function(input) {
  fit <- survreg.fit(input$x, input$y, weights = NULL, offset = NULL, init = NULL,
                     controlvals = control, dist = survreg.distributions$extreme,
                     scale = 0, nstrat = 1, strata = 0)
  c(fit$coefficients[2], sqrt(fit$var[2, 2]))
}
answers <- sapply(inputs, one)
seconds <- median(replicate(3, system.time(sapply(inputs, one))[["elapsed"]]))
cat(sprintf("%.17g", c(seconds / tests, answers)))
