"""The experiments that `bigspatial run` offers: a module for each paper."""

from . import banerjee, heaton, holdout

STUDIES = {**banerjee.STUDIES, "heaton": heaton.STUDY, "holdout": holdout.STUDY}
