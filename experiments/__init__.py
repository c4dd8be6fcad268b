"""The experiments that `bigspatial run` offers: a module for each paper."""

from . import banerjee, heaton, holdout, katzfuss, konomi, konomi_global, yang

STUDIES = {
    **banerjee.STUDIES,
    **katzfuss.STUDIES,
    **konomi.STUDIES,
    "konomi_global": konomi_global.STUDY,
    **yang.STUDIES,
    "heaton": heaton.STUDY,
    "holdout": holdout.STUDY,
}
