approx: fsa
knots: 144
block_size: 32
neighbors: 64
