"""A model's machine code in the compile cache."""

import llvmlite.binding as llvm
import numpy as np
import pytest

import epiloop
from epiloop.compiler.backends.llvm import kernels


def left_after_a_day(rate):
    """As in a new process."""
    kernels.machine_code.cache_clear()
    flows = {"decay": {"from": "A", "to": "B", "rate": rate}}
    model = {"compartments": ["A", "B"], "initial": {"A": 1}, "parameters": {"k": 0.5}, "flows": flows}
    return float(epiloop.simulate(model, 1)["A"][-1])


@pytest.fixture
def cache(tmp_path, monkeypatch):
    left_after_a_day("k")  # the solver itself comes from the usual folder
    monkeypatch.setenv("EPILOOP_CACHE", str(tmp_path))
    return tmp_path


def test_stored_code_is_not_compiled_again(cache, monkeypatch):
    left_after_a_day("k")
    monkeypatch.delattr(llvm.TargetMachine, "emit_object")
    assert left_after_a_day("k") == pytest.approx(np.exp(-0.5))


def test_damaged_code_is_compiled_again(cache):
    left_after_a_day("k")
    files = list(cache.iterdir())
    assert len(files) == 2  # the hot kernels, and the cold ones
    for file in files:
        whole = file.read_bytes()
        file.write_bytes(whole[:-1] + bytes([whole[-1] ^ 1]))
        assert left_after_a_day("k") == pytest.approx(np.exp(-0.5))
        assert whole in [each.read_bytes() for each in cache.iterdir()]


def test_models_that_share_a_file_get_their_own_code(cache, monkeypatch):
    monkeypatch.setattr(kernels, "_CACHED_MODULES", 1)
    for rate, expected in (("k", 0.5), ("k * k", 0.25), ("k", 0.5)):
        assert left_after_a_day(rate) == pytest.approx(np.exp(-expected))
    assert len(list(cache.iterdir())) == 1


def test_no_code_is_displaced_while_there_is_room(cache, monkeypatch):
    monkeypatch.setattr(kernels, "_CACHED_MODULES", 4)
    # These differ only in their cold kernels.
    for rate in ("k * k", "k + 1", "k + k"):
        left_after_a_day(rate)
    assert len(list(cache.iterdir())) == 4
