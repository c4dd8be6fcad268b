# @package _global_
# The paper's range parameter is √2 times our range.
data:
  sites: 200
approximation:
  knots: 100
  knot_design: lattice
experiment:
  name: banerjee_covariance
  columns:
    smoothness_0.5: {covariance: {smoothness: 0.5, fix: {range: 1.41421}}}
    smoothness_1: {covariance: {smoothness: 1, fix: {range: 1.41421}}}
    smoothness_1.5: {covariance: {smoothness: 1.5, fix: {range: 1.41421}}}
    smoothness_5: {covariance: {smoothness: 5, fix: {range: 1.41421}}}
    range_2: {covariance: {smoothness: 0.5, fix: {range: 1.41421}}}
    range_4: {covariance: {smoothness: 0.5, fix: {range: 2.82843}}}
    range_6: {covariance: {smoothness: 0.5, fix: {range: 4.24264}}}
    range_12: {covariance: {smoothness: 0.5, fix: {range: 8.48528}}}
