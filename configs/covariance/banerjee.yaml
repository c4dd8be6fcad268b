# Banerjee et al. (2008), section 5.1.1. Their λ ~ U(10, 400) is √2 times our range.
smoothness: 0.5
priors:
  angle: Uniform(0, 90)
  range_1: Uniform(7.0711, 282.8427)
  range_2: Uniform(7.0711, 282.8427)
  variance: InverseGamma(2, 1)
  nugget: InverseGamma(2, 0.2)
