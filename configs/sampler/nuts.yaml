method: mcmc
sampler: nuts
