"""What every layer shares. Nothing here imports JAX."""

from .abilities import Ability, Trait, Traits, all_but
from .errors import BigspatialError, FitError, InputError, noting, require_count, warn_of_data
from .extras import optional
from .parts import COLUMN, NAMES, Given, Kind, ModelPart, Part, count, is_set, name_list, option
