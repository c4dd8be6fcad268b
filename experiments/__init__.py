"""The experiments that `bigspatial run` offers: a module for each paper."""

from . import (
    banerjee,
    banerjee_coefficients,
    heaton,
    holdout,
    katzfuss,
    konomi,
    konomi_bands,
    konomi_global,
    yang,
    yang_global,
)

STUDIES = {
    **banerjee.STUDIES,
    "banerjee_table5": banerjee_coefficients.STUDY,
    **katzfuss.STUDIES,
    **konomi.STUDIES,
    "konomi_bands": konomi_bands.STUDY,
    "konomi_global": konomi_global.STUDY,
    **yang.STUDIES,
    "yang_global": yang_global.STUDY,
    "heaton": heaton.STUDY,
    "holdout": holdout.STUDY,
}
