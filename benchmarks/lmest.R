# Usage: Rscript lmest.R DATA.csv ITEM+ITEM LATENT_FORMULA
# Prints the CPU seconds of one random start, and the best log-likelihood of five.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(LMest))
visits <- read.csv(arguments[1])
set.seed(1)
began <- proc.time()
reached <- replicate(5, lmest(
  responsesFormula = as.formula(paste(arguments[2], "~ NULL")), latentFormula = as.formula(arguments[3]),
  index = c("patient", "cycle"), data = visits, k = 4, start = 1, tol = 1e-8, maxit = 10000
)$lk)
cat("\n", sum((proc.time() - began)[1:2]) / 5, sprintf("%.4f", max(reached)), "\n")
