"""Groups are terms of the mean, and have their option there. It calls for this model."""

from bigspatial_jax.base.parts import ModelPart


class GroupedOptions(ModelPart):
    """It has no option of its own, and stands in no other part's way."""

    triggers = ("groups",)
