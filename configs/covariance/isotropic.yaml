smoothness: 0.5
isotropic: true
