# Usage: Rscript peers.R MODE FILE COUNT. FILE has the columns d, y and then the design.
# Prints the seconds taken and the whole sample's estimate.
args <- commandArgs(trailingOnly = TRUE)
data <- as.matrix(read.csv(args[2]))
d <- data[, 1]
y <- data[, 2]
x <- data[, -(1:2)]

statistic <- function(data, i) {
  p <- glm.fit(x[i, ], d[i], family = binomial())$fitted.values
  if (args[1] == "wls") {
    tail(lm.wfit(cbind(x[i, ], d[i]), y[i], 1 / ifelse(d[i] == 1, p, 1 - p))$coefficients, 1)
  } else {
    weighted.mean(y[i], d[i]) - weighted.mean(y[i], (1 - d[i]) * p / (1 - p))
  }
}

invisible(loadNamespace(if (args[1] == "match") "Matching" else "boot"))
seconds <- system.time(estimate <- if (args[1] == "match") {
  p <- glm.fit(x, d, family = binomial())$fitted.values
  Matching::Match(y, d, p, estimand = "ATT", distance.tolerance = 0)$est
} else {
  boot::boot(data, statistic, as.integer(args[3]),
    strata = d, parallel = "multicore", ncpus = parallel::detectCores()
  )$t0
})[["elapsed"]]
cat(seconds, format(estimate, digits = 15), "\n")
