method: laplace
