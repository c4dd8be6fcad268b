method: map
