source: banerjee_stationary
sites: ${by_profile:400,3000,3000}
held_out: 100
