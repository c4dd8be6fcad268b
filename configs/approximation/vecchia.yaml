approx: fsa
knots: 0
block_size: 1
neighbors: 20
