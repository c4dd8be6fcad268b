source: banerjee_regions
covariates: [region]
sites: ${by_profile:1500,15000,15000}
held_out: 100
