"""The experiments that `bigspatial run` offers: a module for each paper."""

from . import banerjee, heaton, holdout, katzfuss, konomi, konomi_global

STUDIES = {
    **banerjee.STUDIES,
    **katzfuss.STUDIES,
    **konomi.STUDIES,
    "konomi_global": konomi_global.STUDY,
    "heaton": heaton.STUDY,
    "holdout": holdout.STUDY,
}
