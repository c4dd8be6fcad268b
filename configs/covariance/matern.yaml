smoothness: estimate
