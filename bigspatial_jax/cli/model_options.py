"""The flags of a model, which `fit` and `cv` share, made from the parts' declarations."""

import argparse
from functools import cache
from pathlib import Path

from bigspatial_jax.base.parts import NAMES
from bigspatial_jax.options.declared import CHOICES, DECLARED, KEYWORDS

# Those that take a list with commas.
LISTS = ["response", *(n for n in KEYWORDS if DECLARED[n][1].metadata["kind"] is NAMES)]


def add_model(parser: argparse.ArgumentParser, required: bool = True) -> None:
    """The keywords of `fit`."""
    parser.add_argument(
        "--config", type=Path, metavar="FILE", help="YAML of model settings and priors; options win"
    )
    group = cache(parser.add_argument_group)
    for name in KEYWORDS:
        part, declared = DECLARED[name][0], DECLARED[name][1].metadata
        if declared["kind"].flag is not None:
            settings = {**declared["kind"].flag, "help": declared["help"]}
            settings |= {"metavar": declared["metavar"]} if "metavar" in declared else {}
            settings |= {"choices": CHOICES[name]} if name in CHOICES else {}
            settings |= {"required": required} if name in ("coords", "response") else {}
            title = declared.get("title", part.title)
            group(title).add_argument(f"--{name.replace('_', '-')}", **settings)
