"""`python -m bigspatial_jax` is the `bigspatial` command."""

import sys

from bigspatial_jax.cli.main import command

sys.exit(command())
