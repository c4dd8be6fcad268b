"""The values in Konomi, Sang and Mallick (2014), section 5, as published."""

from bigspatial_jax.harness.study import Estimate, Published

PARAMETERS = ("ψ1", "ψ2", "λ11", "λ12", "λ21", "λ22", "σ²1", "σ²2", "τ²1", "τ²2")
APART, BEST = "MSPE, leaves apart", "MSPE, MAP tree"

# The posterior means of the parameters, their sds, and the MSPE.
_TABLE_1 = {
    "full": (
        (0.32, 0.14, 79.88, 44.38, 9.07, 29.19, 4.44, 5.11, 1.04, 0.91),
        (0.17, 0.10, 16.02, 11.51, 3.41, 6.48, 0.41, 0.56, 0.21, 0.15),
        3.2429,
    ),
    "separate_fsa": (
        (0.25, 0.16, 81.63, 49.69, 9.57, 35.44, 4.20, 5.02, 1.06, 0.85),
        (0.18, 0.11, 18.81, 12.07, 2.90, 8.04, 0.45, 0.48, 0.20, 0.17),
        3.7890,
    ),
    "joint_fsa": (
        (0.25, 0.14, 81.02, 48.90, 9.47, 34.62, 4.37, 5.08, 1.04, 0.89),
        (0.17, 0.11, 18.71, 11.93, 3.03, 7.88, 0.44, 0.50, 0.20, 0.17),
        3.7801,
    ),
    "separate_pp": (
        (0.56, 0.14, 89.85, 57.75, 23.99, 37.82, 6.49, 8.21, 2.8, 3.18),
        (0.22, 0.11, 19.42, 15.83, 12.02, 13.68, 0.95, 1.43, 0.26, 0.21),
        6.5644,
    ),
}


def _estimates(table: dict[str, dict[str, float]]) -> Published:
    return {column: {r: Estimate(v) for r, v in rows.items()} for column, rows in table.items()}


def _table_1() -> dict[str, dict[str, float]]:
    table = {
        column: dict(zip(PARAMETERS, means, strict=True))
        | {f"sd of {name}": sd for name, sd in zip(PARAMETERS, sds, strict=True)}
        | {"MSPE": mspe}
        for column, (means, sds, mspe) in _TABLE_1.items()
    }
    # These two are in the text of section 5.1.
    table["separate_fsa"][APART] = 4.2622
    return table | {"isotropic": {"MSPE": 5.397}}


TABLE_1 = _estimates(_table_1())
TABLE_2 = _estimates(
    {
        "full_correct": {"MSPE": 3.243},
        "btgp": {"MSPE": 3.665, APART: 3.926},
        "fsa_wrong": {"MSPE": 8.296},
        "fsa_tree": {BEST: 4.350},
    }
)
# The only values of Figure 3 that the text gives.
REGIONS = _estimates({"pp121_flat": {"P(2)": 0.488}, "pp400_treed": {"P(2)": 0.708}})
