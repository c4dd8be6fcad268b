"""The experiments that `bigspatial run` offers: a module for each paper."""

from . import banerjee, heaton, holdout, katzfuss

STUDIES = {**banerjee.STUDIES, **katzfuss.STUDIES, "heaton": heaton.STUDY, "holdout": holdout.STUDY}
