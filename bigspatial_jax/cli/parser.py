"""The command's arguments. Nothing heavy is imported here, so that --help is quick."""

import argparse
import re
import shlex
from importlib import import_module
from pathlib import Path

from bigspatial_jax.cli.model_options import add_model
from bigspatial_jax.cli.repeats import Parser
from bigspatial_jax.options.declared import NAMED_MODELS, SPLITS

READING = ("sheet", "encoding", "decimal", "dates")
# Of `bigspatial simulate`.
MATERN_DEFAULTS = {"variance": 1.0, "smoothness": 0.5, "nugget": 0.0}
MATERN_DEFAULTS |= {"anisotropy": 1.0, "angle": 0.0}
_TABLE = "CSV, TSV, Excel, Parquet, NetCDF, GeoTIFF, GeoPackage, Shapefile or GeoJSON"


def _numbers(text: str) -> list[float]:
    try:
        return [float(each) for each in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers and commas, not {text!r}") from None


def _seed(text: str) -> int:
    if not (text.isdecimal() and int(text) < 2**63):
        raise argparse.ArgumentTypeError(
            f"expected a whole number from 0 to 2**63 - 1, not {text!r}"
        )
    return int(text)


def _setting(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not (name.strip() and equals):
        raise argparse.ArgumentTypeError(f"expected NAME=VALUE, not {text!r}")
    return name.strip(), value


def _variant(text: str) -> tuple[str, str, dict[str, object]]:
    name, words = _setting(text)
    parser = Parser(
        f"--compare {name}", "%(prog)s='OPTIONS OF fit'", argument_default=argparse.SUPPRESS
    )
    add_model(parser, required=False)
    return name, words, vars(parser.parse_args(shlex.split(words)))


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("if a file leaves it open").add_argument
    add("--sheet", metavar="NAME", help="of a workbook, or the layer of a GeoPackage")
    add("--encoding", metavar="NAME", help="of text that is not Unicode, such as cp1250")
    add("--decimal", choices=("point", "comma"), help="how to read 1,234 and 1.234")
    add("--dates", choices=("day-first", "month-first"), help="how to read 03/04/2020")
    add("--rename", type=_setting, action="append", metavar="OLD=NEW", help="a column or a band")


def _add_writing(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--overwrite", action="store_true", default=False, help="replace a run in RUN"
    )
    parser.add_argument("--quiet", action="store_true", default=False, help="show no progress")


def _add_fit(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help=_TABLE)
    add("--out", type=Path, required=True, metavar="RUN", help="a folder for the run")
    _add_writing(parser)
    add_model(parser)


def _add_cv(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("data", type=Path, metavar="DATA", help=_TABLE)
    add("--models", metavar="A,B", help=f"simplest first, of {', '.join(NAMED_MODELS)}")
    own = "a model of your own, as in logged='--transform log'; repeatable"
    add("--compare", type=_variant, action="append", metavar="NAME=OPTIONS", help=own)
    add("--split", choices=SPLITS, help="hold out whole blocks (default), or random places")
    add("--folds", type=int, metavar="K", help="default 5")
    add("--blocks", type=int, metavar="N", help="default: six a fold")
    add("--out", type=Path, default=None, metavar="FILE", help="also write the table")
    add("--json", action="store_true", default=False, help="print JSON")
    add("--quiet", action="store_true", default=False, help="show no progress")
    add_model(parser)


def _add_covariates(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    lacking = "one value of a covariate, an offset or a time that the sites lack; repeatable"
    add("--at", type=_setting, action="append", metavar="NAME=VALUE", help=lacking)
    codes = "values of the sites' covariates that mean no data; or none, to keep every value"
    add("--missing", metavar="A,B|none", help=codes)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("sites", type=Path, nargs="?", metavar="SITES", help="coordinates and any covariates")
    kinds = "a table (.csv, .tsv, .xlsx, .parquet) or a raster (.tif, .nc)"
    add("--out", type=Path, required=True, metavar="FILE", help=kinds)
    add("--latent", action="store_true", help="predict the noise-free field")
    add("--quantiles", type=_numbers, default=(), metavar="P,Q", help="also add these quantiles")
    add("--threshold", type=float, metavar="T", help="also add the chance of exceeding T")
    add("--draws", type=int, metavar="N", help="also add N joint draws, a column each")
    add("--seed", type=_seed, default=0, metavar="N", help="for the joint draws")
    add("--local", action="store_true", help="also add the local parameters")
    _add_covariates(parser)
    add = parser.add_argument_group("a grid, in place of SITES").add_argument
    side = "a cell's side in the coordinates' units, or one for each as in 50,50,2"
    add("--grid", type=_numbers, metavar="RESOLUTION", help=side)
    add("--bounds", type=_numbers, metavar="X0,X1,Y0,Y1", help="default: around the data")
    add("--crs", metavar="EPSG:N", help="label a raster with this system; nothing is reprojected")


def _add_simulate(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("sites", type=Path, nargs="?", metavar="SITES", help="a table of coordinates")
    where("--random", type=int, metavar="N", help="or N sites in the unit cube, or on the globe")
    add("--out", type=Path, required=True, metavar="FILE", help="the table to write")
    add("--coords", metavar="X,Y", help="the coordinate columns (default x,y or lon,lat)")
    add("--lonlat", action="store_true", help="they are longitude, latitude; the range is in km")
    add("--like", type=Path, metavar="RUN", help="take the covariance and nugget from a fit")
    add("--range", type=float, metavar="LENGTH", help="needed, unless --like is given")
    for name, default in MATERN_DEFAULTS.items():
        add(f"--{name}", type=float, metavar="VALUE", help=f"default {default:g}")
    add("--draws", type=int, metavar="N", help="N fields, z_1 to z_N (default: one, z)")
    add("--n-frequencies", type=int, default=1000, metavar="K", help="default 1000")
    add("--seed", type=_seed, default=0, metavar="N", help="default 0")


def _add_aggregate(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("sites", type=Path, metavar="SITES", help="coordinates and any covariates")
    add = parser.add_argument
    add("--by", metavar="A,B", help="the labels of each site's region (default: all are one)")
    add(
        "--total", action="store_true", help="sum the expected response, with its centre of gravity"
    )
    add("--plot", type=Path, metavar="FILE", help="also draw the series: PNG, PDF or SVG")
    _add_covariates(parser)
    add("--regions", type=Path, metavar="FILE", help="polygons, if SITES are not; --by labels them")
    add("--response", metavar="Z", help="which, if the fit has several")
    weighing = "each site's area: a column, one number, or area for a grid's own cells"
    weighing += "; --total needs it, except for polygons"
    add("--weights", metavar="COLUMN|NUMBER|area", help=weighing)
    add("--threshold", type=float, metavar="T", help="also the share of each region above T")
    maps = "maps to simulate (default: until the Monte Carlo error is small)"
    add("--draws", type=int, metavar="N", help=maps)
    add("--parameter-draws", type=int, metavar="N", help="posterior draws that they share")
    add("--seed", type=_seed, default=0, metavar="N", help="default 0")
    add("--out", type=Path, metavar="FILE", help="write a table, instead of printing")


class _Parser(Parser):
    # Looked up only if it is asked for, since that would make --help a third slower.
    version = property(lambda _: import_module("importlib.metadata").version("bigspatial-jax"))


def build_parser() -> argparse.ArgumentParser:
    """The parser of every subcommand."""
    parser = _Parser(prog="bigspatial", description="Bayesian geostatistics for large data.")
    parser.add_argument("--version", action="version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, *, takes_run: bool = True) -> argparse.ArgumentParser:
        # Options of fit that are not given stay unset, so that the library's defaults apply.
        default = argparse.SUPPRESS if name in ("fit", "cv") else None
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
    predict = command("predict", "Add mean, sd, lower and upper (95 per cent) to sites or a grid.")
    _add_predict(predict)

    report = command("report", "Write one HTML page of maps, checks and warnings.")
    report.add_argument("--out", type=Path, metavar="FILE", help="default: RUN/report.html")
    report.add_argument("--test", type=Path, metavar="TEST", help="held-out rows, for calibration")
    _add_cv(
        command("cv", "Compare models by cross-validation, and recommend one.", takes_run=False)
    )
    check = command("check", "Say whether the approximation is good enough for these data.")

    _add_aggregate(
        command("aggregate", "Means or totals of the field over regions, with intervals.")
    )
    effects = command("effects", "List the effects of the groups' levels, and along the splines.")
    effects.add_argument(
        "--out", type=Path, metavar="FILE", help="write a table, instead of printing"
    )
    effects.add_argument(
        "--plot", type=Path, metavar="FILE", help="also draw them: PNG, PDF or SVG"
    )
    _add_simulate(command("simulate", "Add simulated fields to a table of sites.", takes_run=False))

    maps = command("maps", "Map the local parameters, varying coefficients or random knots.")
    maps.add_argument("--out", type=Path, required=True, metavar="FILE", help="PNG, PDF or SVG")
    maps.add_argument("--sites", type=Path, metavar="FILE", help="default: the training sites")
    maps.add_argument("--trees", action="store_true", help="draw a treed fit's partitions instead")

    score = command("score", "Score predictions against held-out rows.")
    score.add_argument("test", type=Path, metavar="TEST", help="a table with the response")
    summary = command("summary", "Print the parameters and their diagnostics.")
    for child in (score, summary, check):
        child.add_argument("--json", action="store_true", help="print JSON")
    for child in (predict, score):
        child.add_argument("--response", metavar="Z", help="just this one of several")
        averaged = "posterior draws to average over (16 or 64)"
        child.add_argument("--parameter-draws", type=int, metavar="N", help=averaged)
        child.add_argument("--map-tree", action="store_true", help="treed: use the best tree alone")
        child.add_argument(
            "--separate-leaves", action="store_true", help="treed: each region from its own data"
        )

    resume = command("resume", "Finish a run that was interrupted, or extend one.")
    resume.add_argument("--draws", type=int, metavar="N", help="go on to N draws a chain in all")
    resume.add_argument("--quiet", action="store_true", help="show no progress")

    for name in ("fit", "cv", "predict", "report", "score", "aggregate", "simulate", "maps"):
        _add_reading(commands.choices[name])

    replacing = "replace a file even if it is not an earlier output"
    for name in ("cv", "predict", "report", "aggregate", "effects", "simulate", "maps"):
        add = commands.choices[name].add_argument
        add("--overwrite", action="store_true", default=False, help=replacing)

    text = "Run all the experiments of some papers, and write one page of the results."
    reproduce = command("reproduce", text, takes_run=False)
    papers = "banerjee, katzfuss, konomi, yang, or one of their experiments (default: all)"
    reproduce.add_argument("papers", nargs="*", metavar="PAPER", help=papers)
    reproduce.add_argument("--profile", choices=("quick", "standard", "paper"), default="quick")
    reproduce.add_argument("--out", type=Path, default=Path("runs"), help="default: runs")
    marked = "also put each table between <!-- EXPERIMENT --> and <!-- end --> in its .md files"
    reproduce.add_argument("--into", type=Path, metavar="FOLDER", help=marked)
    reproduce.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="as for run; repeatable"
    )

    for name, child in commands.choices.items():
        if name != "summary":
            where = "where to compute (default auto: a GPU, if JAX finds one)"
            child.add_argument("--device", choices=("auto", "cpu", "gpu"), help=where)

    # Hydra parses the arguments of this one; see `main`.
    commands.add_parser("run", help="Run an experiment: run experiment=NAME profile=quick.")
    return parser


def parse(words: list[str]) -> argparse.Namespace:
    """The arguments of any command but run."""
    parser = build_parser()
    # argparse would take a list that begins with a minus for an option.
    joined = re.sub("\0(--bounds|--missing|--keep)\0", "\0\\1=", "\0".join(words))
    words = joined.split("\0") if words else []
    arguments, rest = parser.parse_known_args(words)
    # Before Python 3.13, it gives up on an optional SITES when it meets the first option.
    if arguments.command == "predict" and arguments.sites is None and rest and rest[0][:1] != "-":
        arguments.sites = Path(rest.pop(0))
    if rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    return arguments
