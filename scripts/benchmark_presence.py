"""Presence of hemlock on mi_tsca, a random tenth held out: ours, logistic regression and GPBoost.

Needs the `benchmark` extra. Each job's time runs from the data frame to the held-out probabilities.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from measuring import timed
from scipy.special import expit

import bigspatial_jax as bsj
from bigspatial_jax.io.datasets import dataset_path

COORDS, COVARIATES = ["x", "y"], ["min", "max", "sup", "wip", "aet", "def"]


def design(frame: pd.DataFrame) -> np.ndarray:
    return np.c_[np.ones(len(frame)), frame[COVARIATES]]


def logistic(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    """Maximum likelihood, by Newton's method."""
    x, beta = design(train), np.zeros(1 + len(COVARIATES))
    for _ in range(25):
        chance = expit(x @ beta)
        beta += np.linalg.solve(x.T * chance * (1 - chance) @ x, x.T @ (train["tsca"] - chance))
    return expit(design(test) @ beta)


def gpboost(train: pd.DataFrame, test: pd.DataFrame) -> np.ndarray:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=train[COORDS].to_numpy(),
        cov_function="exponential",
        likelihood="bernoulli_logit",
        gp_approx="vecchia",
        num_neighbors=20,
    )
    model.fit(y=train["tsca"].to_numpy(), X=design(train))
    new = {"gp_coords_pred": test[COORDS].to_numpy(), "X_pred": design(test)}
    return model.predict(**new, predict_response=True)["mu"]


def ours(train: pd.DataFrame, test: pd.DataFrame, draws: int | None) -> np.ndarray:
    options = {"covariates": COVARIATES, "family": "binomial", "draws": draws}
    fitted = bsj.fit(train, COORDS, "tsca", **options)  # type: ignore[arg-type]
    print(fitted.summary().round(3).to_string(), fitted.diagnostics, sep="\n")
    return fitted.predict(test)["mean"].to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, help="of each chain (default: as in fit)")
    draws = parser.parse_args().draws
    bsj.configure()
    frame = pd.read_csv(dataset_path("mi_tsca.csv.gz"))
    held_out = np.random.default_rng(0).permutation(len(frame)) < len(frame) // 10
    train, test = frame[~held_out], frame[held_out]
    jobs: dict[str, Callable[[pd.DataFrame, pd.DataFrame], np.ndarray]] = {
        "ours": lambda train, test: ours(train, test, draws),
        "logistic regression": logistic,
        "GPBoost": gpboost,
    }
    losses: dict[str, np.ndarray] = {}
    for name, job in jobs.items():
        chance, seconds = timed(partial(job, train, test))
        losses[name] = -np.log(np.where(test["tsca"] == 1, chance, 1 - chance))
        excess = losses[name] - losses["ours"]
        print(
            f"{name}: {seconds:.0f} s, log score {losses[name].mean():.4f} "
            f"({excess.mean():+.4f} ± {excess.std() / len(test) ** 0.5:.4f} from ours), "
            f"Brier score {np.mean((chance - test['tsca']) ** 2):.4f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
