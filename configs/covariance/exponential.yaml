smoothness: 0.5
