"""What the package does to its process: the cache of compiled programs, and memory maps."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

from bigspatial_jax.runtime import caching, memory

COMPILES = """
import jax, jax.numpy as jnp
import bigspatial_jax as bsj
bsj.configure(cache=True)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))
print(float(jax.jit(jnp.cbrt)(27.0)), sum(hits))
"""


def compiled(folder):
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    environment["BIGSPATIAL_CACHE"] = str(folder)
    printed = subprocess.check_output([sys.executable, "-c", COMPILES], env=environment, text=True)
    value, hits = map(float, printed.split())
    assert value == pytest.approx(3)
    return hits


def test_a_later_process_finds_what_was_compiled_and_a_bad_folder_does_no_harm(tmp_path):
    (tmp_path / "file").touch()
    assert [compiled(tmp_path / name) for name in ("cache", "cache", "file/cache")] == [0, 1, 0]


def test_a_damaged_entry_of_the_cache_is_replaced(tmp_path):
    compiled(tmp_path)
    for entry in tmp_path.rglob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:100])
    assert [compiled(tmp_path), compiled(tmp_path)] == [0, 1]


def test_the_cache_can_be_moved_or_turned_off(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("BIGSPATIAL_CACHE", raising=False)
    assert caching.default_folder() == tmp_path / "bigspatial_jax"
    monkeypatch.setenv("BIGSPATIAL_CACHE", "off")
    assert caching.default_folder() is None


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
@pytest.mark.parametrize(("limit", "dropped"), [(10, True), (10**9, False)])
def test_programs_are_dropped_only_near_the_limit_on_maps(monkeypatch, limit, dropped):
    calls = []
    monkeypatch.setattr(jax, "clear_caches", lambda: calls.append(True))
    monkeypatch.setattr(Path, "read_text", lambda _: f"{limit}\n")
    memory.release_programs()
    assert bool(calls) == dropped
