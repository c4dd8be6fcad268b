"""Any model on any data, scored on held-out rows: the experiment for a user's own sweeps."""

from bigspatial_jax.harness.study import Cell, Outcome, Study

from . import common


def measure(cell: Cell) -> Outcome:
    """The scores, then each parameter's posterior mean and interval."""
    fitted, test = common.fit_cell(cell)
    parameters = {
        str(name): row.to_numpy()
        for name, row in fitted.summary()[["mean", "lower", "upper"]].iterrows()
    }
    return common.outcome(fitted, fitted.score(test) | parameters, common.mapped(fitted, test))


STUDY = Study("Held-out scores", measure, common.check_fit, common.prediction_maps)
