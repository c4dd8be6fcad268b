knots: random
