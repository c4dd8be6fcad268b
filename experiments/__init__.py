"""The experiments that `bigspatial run` offers: a module for each paper."""

from . import (
    banerjee,
    banerjee_coefficients,
    heaton,
    holdout,
    katzfuss,
    konomi,
    konomi_global,
    yang,
)

STUDIES = {
    **banerjee.STUDIES,
    "banerjee_table5": banerjee_coefficients.STUDY,
    **katzfuss.STUDIES,
    **konomi.STUDIES,
    "konomi_global": konomi_global.STUDY,
    **yang.STUDIES,
    "heaton": heaton.STUDY,
    "holdout": holdout.STUDY,
}
