method: mcmc
