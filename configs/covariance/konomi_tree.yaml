# The priors of `konomi`, with this package's own for the ellipse. An angle on a quarter turn cuts
# one mode in two, and the chains of a random tree seldom cross between the halves.
model: treed
priors:
  range: LogNormal(1.7, 0.35)
  variance: InverseGamma(2, 5)
  nugget: InverseGamma(2, 1)
