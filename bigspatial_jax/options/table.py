"""The one table from the models' names to their classes. No other shared code names a model."""

from pkgutil import resolve_name

from bigspatial_jax.base.parts import ModelPart

MODELS: dict[str, type[ModelPart]] = {
    name: resolve_name(f"bigspatial_jax.models.{place}")
    for name, place in {
        "stationary": "stationary.options:StationaryOptions",
        "varying": "varying.options:VaryingOptions",
        "treed": "treed.options:TreeOptions",
        "spectral": "spectral.options:SpectralOptions",
        # `model` does not name these: their own options call for them.
        "custom": "custom.options:CustomOptions",
        "regional": "regional.options:RegionOptions",
        "temporal": "temporal.options:TimeOptions",
        "coregional": "coregional.options:CoregionalOptions",
        "grouped": "grouped.options:GroupedOptions",
    }.items()
}
# The values of `model`. The first is the default, on which the others build.
MODEL_NAMES = tuple(name for name, part in MODELS.items() if not part.triggers)
