# Rscript survey.R rows.csv: the seconds, the effect and its error, by survey::withReplicates.
suppressMessages(library(survey))
rows <- read.csv(commandArgs(TRUE)[1])
design <- svrepdesign(data = rows, weights = ~w, repweights = "rep[0-9]+",
                      type = "successive-difference", mse = TRUE)
model <- reformulate(grep("^x", names(rows), value = TRUE), "d")
effect <- function(w, data) {
  environment(model) <- environment()
  scaled <- w / mean(w)
  p <- fitted(glm(model, quasibinomial, data, weights = scaled))
  weighted.mean(data$y, w * data$d / p) - weighted.mean(data$y, w * (1 - data$d) / (1 - p))
}
seconds <- system.time(found <- withReplicates(design, effect))[["elapsed"]]
cat(format(c(seconds, coef(found), SE(found)), digits = 12))
