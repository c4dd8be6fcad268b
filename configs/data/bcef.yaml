dataset: bcef
response: fch
covariates: [ptc]
sites: ${by_profile:1000,9500,9500}
held_out: ${by_profile:500,2000,2000}
