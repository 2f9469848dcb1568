# Fits mclust to the rows in a folder, for real_data.py: first with G given, then as Mclust().
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
place <- function(name) file.path(arguments[1], name)
rows <- as.matrix(read.table(place("rows.txt")))
held_out <- as.matrix(read.table(place("held_out.txt")))
set.seed(1)

fit <- Mclust(rows, G = as.integer(arguments[2]), verbose = FALSE)
write.csv(data.frame(label = fit$classification), place("at_g.csv"))

seconds <- system.time(fit <- Mclust(rows, verbose = FALSE))[["user.self"]]
density <- dens(data = held_out, modelName = fit$modelName, parameters = fit$parameters, logarithm = TRUE)
write.csv(data.frame(label = fit$classification, seconds, density = mean(density)), place("whole.csv"))
