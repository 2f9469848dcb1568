# Growth mixtures with random intercepts, from three starts each. Prints a line of labels for three
# classes, and one for the number from 1 to 5 that BIC picks.
suppressMessages(library(flexmix))
set.seed(1)
rows <- read.csv(commandArgs(TRUE)[1])
model <- FLXMRlmm(random = ~1)
fits <- stepFlexmix(y ~ time | unit, data = rows, k = 1:5, nrep = 3, model = model, verbose = FALSE)
first <- !duplicated(rows$unit)
cat(clusters(getModel(fits, "3"))[first], "\n")
cat(clusters(getModel(fits, "BIC"))[first], "\n")
