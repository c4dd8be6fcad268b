approx: exact
