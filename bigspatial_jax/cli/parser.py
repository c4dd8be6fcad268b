"""The command's arguments. Nothing heavy is imported here, so that --help is quick."""

import argparse
from importlib.metadata import version
from pathlib import Path

from bigspatial_jax.choices import CHOICES, MATERN_DEFAULTS


def _knots(text: str) -> int | str:
    try:
        return text if text == "random" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or 'random', not {text!r}") from None


def _assignment(text: str) -> tuple[str, float | str]:
    name, _, value = text.rpartition("=")
    if (name.strip(), value.strip()) == ("nugget", "variogram"):
        return "nugget", "variogram"
    try:
        if name.strip():
            return name.strip(), float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected NAME=NUMBER, as in nugget=0.1, not {text!r}")


def _add_writing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", default=False, help="replace a run in RUN"
    )
    parser.add_argument("--quiet", action="store_true", default=False, help="show no progress")


def _add_tree(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model treed").add_argument
    add("--tree", metavar="CUTS", help="where chains start: y=100, lat/20, 'x=20,60;y=100' or none")
    add("--fixed-tree", action="store_true", help="keep that tree")
    add("--leaves", choices=CHOICES["leaves"], help="the likelihood (default joint)")
    add(
        "--tree-prior", metavar="A,B|flat", help="a split's chance is A(1+depth)^-B (default 0.6,2)"
    )
    add("--max-depth", type=int, metavar="N", help="the most levels of splits (default 6)")
    add("--split-on", metavar="X,Y", help="the coordinates that may be split (default all)")
    add("--min-sites", type=int, metavar="N", help="the least sites in a region (default 30)")
    add("--min-knots", type=int, metavar="N", help="the least knots in a region (default 0)")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("data", type=Path, metavar="DATA", help="a CSV or TSV file, maybe gzipped")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="RUN", help="a folder for the run"
    )
    _add_writing(parser)

    add = parser.add_argument_group("columns").add_argument
    add("--coords", required=True, metavar="X,Y", help="one to three coordinate columns")
    add("--response", required=True, metavar="Z", help="the measured value, or several: A,B")
    add("--covariates", metavar="A,B", help="numeric or text columns of the linear trend")
    add("--lonlat", action="store_true", help="coords are longitude, latitude; ranges are in km")
    add("--harmonics", type=int, metavar="DEGREE", help="spherical harmonics in the trend")
    add("--noise-sd", metavar="COLUMN", help="each row's known error, as a standard deviation")
    add("--time", metavar="COLUMN", help="numbers, or dates with the year first")
    add("--trials", metavar="COLUMN", help="of family binomial (default: one)")
    add("--exposure", metavar="COLUMN", help="of family poisson: time, area or population")

    add = parser.add_argument_group("model").add_argument
    add("--model", choices=CHOICES["model"], help="the kind of covariance")
    add("--family", choices=CHOICES["family"], help="the distribution of the response")
    add("--link", choices=CHOICES["link"], help="of family binomial (default logit)")
    add("--noise", choices=CHOICES["noise"], help="between several responses (default diagonal)")
    add("--varying-coefficients", metavar="A,B", help="covariates whose effects change over space")
    add("--time-model", choices=CHOICES["time_model"], help="with --time (default separable)")
    add(
        "--regions",
        metavar="COLUMN",
        help="a label for regions that each have their own covariance",
    )
    add("--vary", metavar="A,B", help="what differs over space, or between regions")
    add("--vary-with", metavar="A,B", help="columns with which a varying covariance also changes")
    add("--basis", type=int, metavar="N", help="basis functions of model varying or spectral")
    add("--basis-kind", choices=CHOICES["basis_kind"], help="for model spectral (default gaussian)")
    add("--extra-dimensions", type=int, metavar="N", help="of model spectral (default 1)")
    add(
        "--basis-width",
        type=float,
        metavar="LENGTH",
        help="their width (default: from their spacing)",
    )
    add(
        "--config", type=Path, metavar="FILE", help="YAML of model settings and priors; options win"
    )
    add("--isotropic", action="store_true", help="the same range in every direction")
    add("--smoothness", metavar="NU|estimate", help="Matérn smoothness (default 0.5, exponential)")
    add(
        "--fix",
        type=_assignment,
        action="append",
        metavar="NAME=VALUE",
        help="hold a parameter; repeatable. nugget=variogram estimates it first",
    )

    _add_tree(parser)

    add = parser.add_argument_group("approximation").add_argument
    add("--approx", choices=CHOICES["approx"], help="default auto: chosen from the number of sites")
    add("--knots", type=_knots, metavar="N|random", help="knots of the predictive process")
    add("--max-knots", type=int, metavar="N", help="the cap on random knots (default 48)")
    add("--knot-design", choices=CHOICES["knot_design"], help="where they go (default kmeans)")
    add("--knots-file", metavar="FILE", help="your own knots: a table with the coordinate columns")
    add("--block-size", type=int, metavar="N", help="sites in a block")
    add("--neighbors", type=int, metavar="N", help="earlier sites that condition a block")
    add("--taper", type=float, metavar="LENGTH", help="taper the residual instead; small data only")

    add = parser.add_argument_group("inference").add_argument
    add("--method", choices=CHOICES["method"], help="default mcmc")
    add("--sampler", choices=CHOICES["sampler"], help="the MCMC kernel (default auto)")
    add("--n-frequencies", type=int, metavar="K", help="of sampler collapsed (default 1000)")
    add("--precision", choices=CHOICES["precision"], help="float32 suits consumer GPUs")
    add("--chains", type=int, metavar="N", help="default 4")
    add(
        "--draws",
        type=int,
        metavar="N",
        help="draws a chain (default: until R-hat and ESS are good)",
    )
    add("--seed", type=int, metavar="N", help="default 0")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add, where = (
        parser.add_argument,
        parser.add_mutually_exclusive_group(required=True).add_argument,
    )
    where("sites", type=Path, nargs="?", metavar="SITES", help="a table of coordinates")
    where("--random", type=int, metavar="N", help="or N sites in the unit cube, or on the globe")
    add("--out", type=Path, required=True, metavar="FILE", help="the CSV file to write")
    add("--coords", metavar="X,Y", help="the coordinate columns (default x,y or lon,lat)")
    add("--lonlat", action="store_true", help="they are longitude, latitude; the range is in km")
    add("--like", type=Path, metavar="RUN", help="take the covariance and nugget from a fit")
    add("--range", type=float, metavar="LENGTH", help="needed, unless --like is given")
    for name, default in MATERN_DEFAULTS.items():
        add(f"--{name}", type=float, metavar="VALUE", help=f"default {default:g}")
    add("--draws", type=int, metavar="N", help="N fields, z_1 to z_N (default: one, z)")
    add("--n-frequencies", type=int, default=1000, metavar="K", help="default 1000")
    add("--seed", type=int, default=0, metavar="N", help="default 0")


def _add_aggregate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sites", type=Path, metavar="SITES", help="coordinates and any covariates")
    add = parser.add_argument
    add("--by", metavar="COLUMN", help="the label of each site's region (default: all are one)")
    add("--response", metavar="Z", help="which, if the fit has several")
    add("--weights", metavar="COLUMN", help="each site's area (default: equal)")
    add("--threshold", type=float, metavar="T", help="also the share of each region above T")
    add("--draws", type=int, default=200, metavar="N", help="maps to simulate (default 200)")
    add("--parameter-draws", type=int, metavar="N", help="posterior draws that they share")
    add("--seed", type=int, default=0, metavar="N", help="default 0")
    add("--out", type=Path, metavar="FILE", help="write a CSV file, instead of printing")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every subcommand."""
    parser = argparse.ArgumentParser(
        prog="bigspatial", description="Bayesian geostatistics for large data."
    )
    parser.add_argument("--version", action="version", version=version("bigspatial-jax"))
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *, takes_run: bool = True) -> argparse.ArgumentParser:
        # Options of fit that are not given stay unset, so that the library's defaults apply.
        default = argparse.SUPPRESS if name == "fit" else None
        child = commands.add_parser(name, help=text, description=text, argument_default=default)
        if takes_run:
            child.add_argument("run", type=Path, metavar="RUN", help="a folder made by fit")
        return child

    demo = command(
        "demo", "Simulate a field with a gap, fit it, score it and map it.", takes_run=False
    )
    demo.add_argument("--out", type=Path, metavar="RUN", help="default: a new folder, demo-run")
    _add_writing(demo)

    _add_fit(command("fit", "Fit a spatial model to a table.", takes_run=False))

    predict = command("predict", "Add mean, sd, lower and upper (95 per cent) to a table of sites.")
    predict.add_argument("sites", type=Path, metavar="SITES", help="coordinates and any covariates")
    predict.add_argument(
        "--out", type=Path, required=True, metavar="FILE", help="the CSV file to write"
    )
    predict.add_argument("--latent", action="store_true", help="predict the noise-free field")
    predict.add_argument(
        "--draws", type=int, metavar="N", help="also add N joint draws, a column each"
    )
    predict.add_argument("--seed", type=int, default=0, metavar="N", help="for the joint draws")
    predict.add_argument("--local", action="store_true", help="also add the local parameters")

    predict.add_argument(
        "--threshold", type=float, metavar="T", help="also add the chance of exceeding T"
    )

    _add_aggregate(command("aggregate", "Means of the field over regions, with intervals."))
    _add_simulate(command("simulate", "Add simulated fields to a table of sites.", takes_run=False))

    maps = command("maps", "Map the local parameters, varying coefficients or random knots.")
    maps.add_argument("--out", type=Path, required=True, metavar="FILE", help="PNG, PDF or SVG")
    maps.add_argument("--sites", type=Path, metavar="FILE", help="default: the training sites")
    maps.add_argument("--trees", action="store_true", help="draw a treed fit's partitions instead")

    score = command("score", "Score predictions against held-out rows.")
    score.add_argument("test", type=Path, metavar="TEST", help="a table with the response")
    summary = command("summary", "Print the parameters and their diagnostics.")
    for child in (score, summary):
        child.add_argument("--json", action="store_true", help="print JSON")
    for child in (predict, score):
        child.add_argument("--response", metavar="Z", help="just this one of several")
        child.add_argument(
            "--parameter-draws",
            type=int,
            metavar="N",
            help="posterior draws to average over (16 or 64)",
        )
        child.add_argument("--map-tree", action="store_true", help="treed: use the best tree alone")
        child.add_argument(
            "--separate-leaves", action="store_true", help="treed: each region from its own data"
        )

    resume = command("resume", "Finish a run that was interrupted.")
    resume.add_argument("--quiet", action="store_true", help="show no progress")

    # Hydra parses the arguments of this one; see `main`.
    commands.add_parser("run", help="Run an experiment: run experiment=NAME profile=quick.")
    return parser
