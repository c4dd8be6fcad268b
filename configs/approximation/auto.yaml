approx: auto
