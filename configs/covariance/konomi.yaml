# Konomi et al. (2014), section 5, who give the kinds of prior but not their numbers.
model: treed
priors:
  # With two ranges, a quarter turn holds every ellipse once.
  angle: Uniform(-45, 45)
  range_1: LogNormal(1.7, 0.5)
  range_2: LogNormal(1.7, 0.5)
  variance: InverseGamma(2, 5)
  nugget: InverseGamma(2, 1)
