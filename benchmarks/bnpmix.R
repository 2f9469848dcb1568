# One chain of BNPmix. Reads its settings and data from a folder, and writes k, D_v and the time.
folder <- commandArgs(TRUE)[1]
suppressMessages(library(BNPmix))
s <- read.csv(file.path(folder, "settings.csv"))
y <- as.matrix(read.csv(file.path(folder, "y.csv"), header = FALSE))
prior <- list(strength = s$concentration, discount = s$discount, m0 = colMeans(y), k0 = s$lam0)
if (ncol(y) == 1) {
  y <- as.vector(y)
  prior <- c(prior, a0 = s$a0, b0 = s$b0)
} else {
  prior <- c(prior, list(n0 = 2 * s$a0, Sigma0 = diag(2 * s$b0, ncol(y))))
}
set.seed(s$seed)
mcmc <- list(niter = s$burn + s$sweeps, nburn = s$burn, method = s$method, slice_type = s$slice_type,
             model = "LS", hyper = FALSE, print_message = FALSE)
fit <- PYdensity(y, mcmc, prior, list(out_type = "CLUST", out_param = is.vector(y)))

deviance <- function(t) {
  if (!is.vector(y)) return(NA)
  shares <- tabulate(fit$clust[t, ] + 1) / length(y)
  terms <- sapply(which(shares > 0), function(j) {
    shares[j] * dnorm(y, fit$mean[[t]][j], sqrt(fit$sigma2[[t]][j]))
  })
  -2 * sum(log(rowSums(terms)))
}
k <- apply(fit$clust, 1, function(labels) length(unique(labels)))
result <- data.frame(k = k, deviance = sapply(seq_along(k), deviance), seconds = fit$tot_time)
write.csv(result, file.path(folder, "result.csv"), row.names = FALSE)
