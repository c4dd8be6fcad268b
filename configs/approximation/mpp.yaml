approx: mpp
knots: 144
