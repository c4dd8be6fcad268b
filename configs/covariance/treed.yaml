model: treed
