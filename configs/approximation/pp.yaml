approx: pp
knots: 144
