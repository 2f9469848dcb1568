# Usage: Rscript mice.R folder count. Imputes each table_*.csv there, with mice's defaults.
suppressMessages(library(mice))
arguments <- commandArgs(trailingOnly = TRUE)
for (path in list.files(arguments[1], "^table_", full.names = TRUE)) {
  table <- read.csv(path, na.strings = "", stringsAsFactors = TRUE)
  fitted <- mice(table, m = as.integer(arguments[2]), seed = 1, printFlag = FALSE)
  write.csv(complete(fitted, "long"), sub("table_", "filled_", path), row.names = FALSE)
}
