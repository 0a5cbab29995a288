# Rscript glmnet.R FILE ROWS COLUMNS PENALTY DRAWS: prints the seconds, and the effect or the penalty.
suppressMessages(library(glmnet))
given <- commandArgs(TRUE)
n <- as.integer(given[2]); k <- as.integer(given[3])
penalty <- as.numeric(given[4]); draws <- as.integer(given[5])
values <- matrix(readBin(given[1], "double", n * (k + 2)), n)
x <- values[, 1:k]; d <- values[, k + 1]; y <- values[, k + 2]

effect <- function(w) {
  fit <- glmnet(x, d, "binomial", weights = w, lambda = penalty)
  p <- drop(predict(fit, x, type = "response"))
  weighted.mean(y, w * d / p) - weighted.mean(y, w * (1 - d) / (1 - p))
}

set.seed(0)
if (draws > 0) {
  whole <- effect(rep(1, n))
  taken <- system.time(for (i in 1:draws) effect(tabulate(sample.int(n, replace = TRUE), n)))
  cat(taken[["elapsed"]], format(whole, digits = 12))
} else {
  taken <- system.time(found <- cv.glmnet(x, d, family = "binomial"))
  cat(taken[["elapsed"]], found$lambda.min)
}
