"""The dynamic model's one-step forecasts, pooled over the last 60 origins of a series.

Each forecast is from the rows just before it, as many as precede the first. The parameters are the
mode in those rows, found again at every 20th origin.
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd

import bigspatial_jax as bsj
from bigspatial_jax.io.datasets import dataset_path

ORIGINS, REFIT = 60, 20
MODELS: dict[str, dict[str, Any]] = {
    "netemp": {"coords": "x,y", "response": "temp", "covariates": "elev,y,month", "time": "t"},
    "ozone2": {"coords": "lon,lat", "lonlat": True, "response": "ozone", "time": "date"},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=MODELS)
    parser.add_argument("--plain", action="store_true", help="no lasting field and no groups")
    arguments = parser.parse_args()
    bsj.configure()
    warnings.simplefilter("ignore", bsj.DataWarning)
    options: dict[str, Any] = {"time_model": "dynamic", "method": "map", "progress": False}
    options |= MODELS[arguments.data]
    richer = {"lasting_field": True, "groups": "station"}
    options |= {"station_effects": "none"} if arguments.plain else richer
    frame, time = pd.read_csv(dataset_path(f"{arguments.data}.csv.gz")), options["time"]
    frame = frame.dropna(subset=options["response"]).sort_values(time, kind="stable")
    if "month" in frame:
        frame["month"] = "m" + frame["month"].astype(str)
    origins, fix, scores = frame[time].unique()[-ORIGINS:], None, []
    for number, origin in enumerate(origins):
        past = frame[frame[time] < origin][-np.sum(frame[time] < origins[0]) :]
        if number % REFIT == 0:
            fitted = bsj.fit(past, **options)
            fix = {name: fitted.typical_values()[name] for name in fitted.problem.space.priors}
        else:
            fitted = bsj.fit(past, fix=fix, **options)
        scores.append(fitted.score(frame[frame[time] == origin]))
    print(pd.DataFrame(scores).mean().round(3).to_dict())


if __name__ == "__main__":
    main()
