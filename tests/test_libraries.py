"""Where the package meets the libraries that it stands on."""

import argparse
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hydra.core.override_parser.overrides_parser import OverridesParser

import bigspatial_jax as bsj
from bigspatial_jax.harness import app
from bigspatial_jax.io.writing import write_table
from bigspatial_jax.runtime import transforms
from tests.support import Growing

_PRIORS = """
import sys, jax, numpy as np, numpyro.distributions as dist, equinox as eqx
jax.config.update("jax_compilation_cache_dir", sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
own = dist.TruncatedNormal(1.0, 2.0, low=-3.0, high=4.0), dist.StudentT(3.0, 1.0, 2.0)
leaves, structure = jax.tree.flatten(own)
from bigspatial_jax.posterior.parameters import ParameterSpace
from bigspatial_jax.runtime.transforms import floats_to_arrays
for old, new in zip(own, jax.tree.unflatten(structure, leaves)):
    assert old.log_prob(0.5) == new.log_prob(0.5)
assert "bigspatial" not in dist.Distribution.gather_pytree_data_fields.__module__
space = ParameterSpace(floats_to_arrays({"a": own[0], "b": own[1].expand((2,))}), {})
events.clear()
found = eqx.filter_jit(ParameterSpace.constrain)(space, np.ones(3))[1]
print(sum("cache_hits" in each for each in events), sum("cache_misses" in each for each in events))
assert np.isclose(found, space.constrain(np.ones(3))[1])
"""


def test_priors_compile_alike_under_any_hash_seed_and_numpyro_is_left_alone(tmp_path):
    def counts(seed):
        command, env = (
            [sys.executable, "-c", _PRIORS, tmp_path],
            os.environ | {"PYTHONHASHSEED": seed},
        )
        return subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True).stdout.split()

    assert [counts("1"), counts("2")] == [[b"0", b"1"], [b"1", b"0"]]


def test_numpyro_is_whole_though_another_library_has_put_off_loading_it():
    code = "import lazy_loader, bigspatial_jax as bsj; numpyro = lazy_loader.load('numpyro'); "
    code += "bsj.GaussianProcess; numpyro.distributions.distribution.Unit(0.0)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("path", ["a=b/c.csv", "a,b.csv", "my données (1).csv", "l'été\\", "é"])
def test_a_path_in_an_override_needs_no_quotes(path):
    with app._as_command_line([f"data.file={path}"]):
        assert OverridesParser.create().parse_override(sys.argv[1]).value() == path


def test_other_overrides_keep_their_sweeps_or_are_shown_the_quoting():
    with app._as_command_line(["-m", "data.file=a.csv,b.csv"]):
        assert OverridesParser.create().parse_override(sys.argv[2]).is_sweep_override()
    with (
        pytest.raises(bsj.InputError, match="response='µg'\""),
        app._as_command_line(["data.response=µg"]),
    ):
        pass


def test_hydras_parser_passes_the_check_of_help_texts_in_python_3_14(monkeypatch):
    from hydra._internal.utils import get_args_parser

    container, add = argparse._ActionsContainer, argparse._ActionsContainer._add_action

    def checked(self, action):
        self._check_help(action)
        return add(self, action)

    monkeypatch.setattr(container, "_check_help", lambda _, a: "%" in (a.help or ""), raising=False)
    monkeypatch.setattr(container, "_add_action", checked)
    with app._as_command_line(["seed=1"]):
        assert get_args_parser().parse_args().overrides == ["seed=1"]


def test_a_config_cannot_import_modules(frame, tmp_path, monkeypatch):
    (tmp_path / "planted_module.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a.yaml").write_text("hydra:\n  searchpath: [pkg://planted_module]\n")
    with pytest.raises(bsj.InputError, match="searchpath"):
        bsj.fit(frame, "x,y", "z", config=tmp_path / "a.yaml")
    assert "planted_module" not in sys.modules


@pytest.mark.parametrize("kind", [pa.string(), pa.dictionary(pa.int8(), pa.string())])
def test_formulas_in_arrow_columns_are_guarded(kind, tmp_path):
    with pytest.warns(bsj.DataWarning, match="apostrophe"):
        write_table(
            pd.DataFrame({"a": pd.Series(["=1+1"], dtype=pd.ArrowDtype(kind))}), tmp_path / "a.csv"
        )
    assert (tmp_path / "a.csv").read_text().split() == ["a", "'=1+1"]


@pytest.mark.parametrize("coords", [np.int64(2), np.arange(2)])
def test_the_regressor_takes_numpys_integers_and_a_random_state(frame, coords):
    model = bsj.SpatialRegressor(coords, method="map", random_state=np.random.RandomState(0))
    options = model.fit(frame[["x", "y"]].to_numpy(), frame["z"]).fit_.problem.options
    assert options.coords == ("x0", "x1")
    assert options.seed == np.random.RandomState(0).randint(2**31 - 1)


def test_a_parameter_of_shape_one_works_or_is_named(frame):
    plan, y = bsj.Exact().prepare(frame[["x", "y"]].to_numpy()), frame["z"].to_numpy()
    plain = plan.log_likelihood(bsj.Matern(2.0, 0.3, 1.2), 0.1, y)
    boxed = bsj.Matern(*jnp.array([[2.0], [0.3], [1.2]]))
    assert plan.log_likelihood(boxed, 0.1, y) == pytest.approx(plain)
    for each in (plan, bsj.FSA(0, 4, 8).prepare(plan.coords)):
        with pytest.raises(bsj.InputError, match="Make each parameter a scalar"):
            each.log_likelihood(Growing(jnp.ones(1), 0.3, 0.0), 0.1, y)
    with pytest.raises(bsj.InputError, match=r"Differentiate plan\.log_likelihood"):
        jax.grad(lambda v: plan.predict(bsj.Matern(v, 0.3), 0.1, y, plan.coords[:2])[0].sum())(1.0)


def test_no_empty_array_enters_a_mesh():
    """JAX 0.11.2 crashes in compiling one."""

    def sharded(shared, split):
        def one(shared, part):
            return jnp.c_[part[0], part[1]] @ jnp.r_[shared[0], shared[1]]

        return transforms.shard(one, shared, split, 2)

    rows = np.arange(8.0).reshape(4, 2)
    given = (np.array([1.0, 10.0]), np.zeros(0)), (rows, np.zeros((4, 0)))
    (call,) = (e for e in jax.make_jaxpr(sharded)(*given).eqns if e.primitive.name == "shard_map")
    assert all(each.aval.size for each in call.invars)
    np.testing.assert_array_equal(jax.jit(sharded)(*given), rows @ [1, 10])
