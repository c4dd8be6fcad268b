"""`python -m gpu_check`, as scripts/gpu calls it."""

import sys

import jax

# This process only directs the others, and must leave the GPU to them. Importing starts JAX.
jax.config.update("jax_platforms", "cpu")

from gpu_check.commands import main  # noqa: E402

sys.exit(main())
