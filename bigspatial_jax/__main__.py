"""`python -m bigspatial_jax` is the `bigspatial` command."""

import sys

from bigspatial_jax.cli.main import main

sys.exit(main())
