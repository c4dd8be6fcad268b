"""The options that describe a model, which `fit` and `cv` share."""

import argparse
from pathlib import Path

from bigspatial_jax.choices import CHOICES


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


def add_model(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """The keywords of `fit`."""
    add = parser.add_argument_group("columns").add_argument
    add("--coords", required=required, metavar="X,Y", help="one to three coordinate columns")
    add("--response", required=required, metavar="Z", help="the measured value, or several: A,B")
    add("--covariates", metavar="A,B", help="numeric or text columns of the linear trend")
    add("--lonlat", action="store_true", help="coords are longitude, latitude; ranges are in km")
    add("--crs", metavar="EPSG:N", help="the coordinate system, for maps (default: the file's)")
    add(
        "--transform",
        choices=CHOICES["transform"],
        help="model this of the response; predict it back",
    )
    add("--harmonics", type=int, metavar="DEGREE", help="spherical harmonics in the trend")
    add("--noise-sd", metavar="COLUMN", help="each row's known error, as a standard deviation")
    add("--time", metavar="COLUMN", help="numbers or dates")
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
