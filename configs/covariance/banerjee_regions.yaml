# Banerjee et al. (2008), section 5.1.2. Their λ ~ U(1.7, 300) is √2 times our range.
regions: region
vary: [range]
smoothness: estimate
priors:
  angle: Uniform(0, 90)
  range_1: Uniform(1.2021, 212.1320)
  range_2: Uniform(1.2021, 212.1320)
  smoothness: Uniform(0, 2)
  variance: InverseGamma(2, 1)
  nugget: InverseGamma(2, 0.2)
