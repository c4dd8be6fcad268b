model: spectral
