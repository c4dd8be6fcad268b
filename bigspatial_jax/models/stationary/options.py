"""The stationary model has no options but those that all models share."""

from bigspatial_jax.base.parts import ModelPart


class StationaryOptions(ModelPart):
    """It combines with everything."""
