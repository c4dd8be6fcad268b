"""Tables 2 to 4 of Katzfuss (2013), as published: the SCORES, the knots and the time.

Table 2 gives its times in minutes.
"""

from bigspatial_jax.harness.study import Estimate, Published

COLUMNS = [
    f"{knots}_{parent}"
    for knots in ("random", "fixed8", "fixed14", "full")
    for parent in ("npc", "spc")
]
SCORES = [
    f"{score} ({group})" for score in ("MSPE", "IS") for group in ("ALL", "OBS", "MAR", "MBD")
]


def _table(text: str, seconds: int = 1) -> Published:
    rows = [[float(entry) for entry in line.split()] for line in text.strip().splitlines()]
    rows[-1] = [round(seconds * time, 2) for time in rows[-1]]
    return {
        column: {
            row: Estimate(v) for row, v in zip([*SCORES, "knots", "seconds"], values, strict=True)
        }
        for column, values in zip(COLUMNS, zip(*rows, strict=True), strict=False)
    }


TABLES = {
    1: _table(
        """
        1.00 1.02 1.19 1.25 1.38 1.56 1.48 1.57
        0.11 0.11 0.18 0.21 0.13 0.19 0.14 0.18
        0.24 0.25 0.51 0.57 0.36 0.48 0.23 0.28
        4.48 4.58 4.87 5.05 6.24 6.80 6.88 7.17
        26.71 28.45 33.16 47.28 45.65 72.84 62.94 80.60
        15.54 15.77 20.11 21.77 17.11 20.99 18.30 22.42
        21.64 21.93 33.01 38.56 27.16 36.52 23.92 29.77
        64.40 72.26 69.23 129.36 149.43 265.21 239.18 310.26
        10.59 11.24 8 8 14 14 275 275
        3.64 3.79 2.01 2.01 2.76 2.73 101.17 100.05
        """,
        seconds=60,
    ),
    2: _table(
        """
        1.80 1.89 2.02 2.14 1.95 2.07
        0.23 0.28 0.26 0.35 0.24 0.34
        1.66 1.84 1.69 1.73 1.61 1.70
        6.30 6.38 7.28 7.61 7.12 7.31
        4.76 5.83 4.97 7.28 4.82 7.46
        2.28 2.69 2.40 2.93 2.30 2.89
        5.65 7.74 5.45 8.44 5.08 8.43
        10.37 11.87 11.39 17.68 11.38 18.67
        8.82 9.78 8 8 14 14
        184.12 192.42 111.22 110.38 152.10 150.19
        """,
    ),
    3: _table(
        """
        1.11 1.12 1.56 1.58 1.24 1.25
        0.20 0.20 0.24 0.24 0.22 0.22
        0.40 0.40 0.55 0.57 0.47 0.48
        4.58 4.62 6.57 6.67 5.08 5.10
        4.12 4.20 5.07 5.16 4.68 4.71
        2.13 2.14 2.30 2.31 2.25 2.26
        3.12 3.14 3.62 3.67 3.38 3.38
        10.93 11.33 14.69 15.04 13.13 13.27
        10.40 10.69 8 8 14 14
        193.68 196.75 108.87 109.51 149.12 148.85
        """,
    ),
}
