"""The wheel, and the solver's cache, under the conditions that users meet."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

import epiloop

ROOT = Path(__file__).parents[1]

# A small stand-in for the solver, so that each case compiles in a second. It prints its answer and its cache hits.
CALLEE = """
from epiloop.constant import OFFSET
from epiloop.engines.jit.decorators import inner

@inner
def factor():
    return {} + OFFSET
"""
CALLER = """
from .. import callee
from epiloop.engines.jit.decorators import entry

@entry
def scaled(x):
    return callee.factor() * x
"""
USE = "from epiloop.engines.caller import scaled as f; print(f(7), sum(f.stats.cache_hits.values()))"


@pytest.fixture
def package(tmp_path):
    copy = shutil.copytree(Path(epiloop.__file__).parent, tmp_path / "site/epiloop")
    (copy / "callee.py").write_text(CALLEE.format(2))
    (copy / "constant.py").write_text("OFFSET = 0")
    (copy / "engines/caller.py").write_text(CALLER)
    return copy


def start(package, cache):
    environment = os.environ | {"PYTHONPATH": str(package.parent), "EPILOOP_CACHE": str(cache)}
    return subprocess.Popen(
        [sys.executable, "-B", "-c", USE], env=environment, stdout=subprocess.PIPE, text=True
    )


def answer(process):
    return process.communicate()[0].split()


def test_compiling_reports_its_progress_and_loading_does_not(package, tmp_path):
    script = f"from epiloop import progress\nwith progress.listening(print): {USE}"
    environment = os.environ | {"PYTHONPATH": str(package.parent), "EPILOOP_CACHE": str(tmp_path / "cache")}
    command = [sys.executable, "-B", "-c", script]
    cold, warm = (subprocess.check_output(command, env=environment, text=True) for _ in range(2))
    assert cold.splitlines() == [*(f"compiling the solver, once {done} 2" for done in range(3)), "14 0"]
    assert warm == "14 1\n"


def test_the_cache_survives_a_race_damage_and_an_upgrade(package, tmp_path):
    cache = tmp_path / "cache"
    assert [answer(each)[0] for each in [start(package, cache) for _ in range(3)]] == ["14"] * 3
    assert answer(start(package, cache)) == ["14", "1"]
    for damage in (lambda data: data[: len(data) // 2], lambda _: b"", flip_a_bit):
        for file in cache.iterdir():
            file.write_bytes(damage(file.read_bytes()))
        assert answer(start(package, cache)) == ["14", "0"]
    assert answer(start(package, cache)) == ["14", "1"]
    # Numba alone would keep the caller, whose own file has not changed.
    (package / "callee.py").write_text(CALLEE.format(30))
    assert answer(start(package, cache)) == ["210", "0"]
    (package / "constant.py").write_text("OFFSET = 10")
    assert answer(start(package, cache)) == ["280", "0"]
    (package / "callee.py").write_text("# A comment changes no code." + CALLEE.format(30))
    assert answer(start(package, cache)) == ["280", "1"]
    # No function refers to the pipeline, but it shapes the code of all.
    internals = package / "engines/jit/numba_internals.py"
    internals.write_text(internals.read_text() + "# Any change.")
    assert answer(start(package, cache)) == ["280", "0"]


def test_every_compiled_function_has_the_same_fingerprint_in_every_process():
    """Else it would be compiled anew each time."""
    code = """
import importlib, pkgutil, epiloop
from epiloop.engines.jit.fingerprint import fingerprint
for found in pkgutil.walk_packages(epiloop.__path__, "epiloop."):
    if ".engines." in found.name:
        for name, value in vars(importlib.import_module(found.name)).items():
            if hasattr(value, "py_func"):
                print(name, fingerprint(value.py_func))
"""
    first, second = (
        subprocess.check_output([sys.executable, "-c", code], env=os.environ | {"PYTHONHASHSEED": seed})
        for seed in "12"
    )
    assert first.count(b"\n") > 100
    assert first.splitlines() == second.splitlines()


def flip_a_bit(data):
    """Within the machine code, where unpickling would not notice."""
    at = 200
    return data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :]


def test_with_nowhere_to_cache_it_compiles_and_leaves_the_package_alone(package, tmp_path):
    (tmp_path / "file").touch()
    before = {path for path in package.rglob("*") if path.is_file()}
    assert answer(start(package, tmp_path / "file/cache")) == ["14", "0"]
    assert {path for path in package.rglob("*") if path.is_file()} == before


def test_a_pure_wheel_runs_read_only_and_with_no_compiler(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*-py3-none-any.whl")
    site = tmp_path / "site"
    zipfile.ZipFile(wheel).extractall(site)
    assert (site / "epiloop/py.typed").exists()
    source = ROOT / "src/epiloop"
    wanted = {path.relative_to(source) for path in source.rglob("*.*") if "__pycache__" not in path.parts}
    assert wanted == {path.relative_to(site / "epiloop") for path in (site / "epiloop").rglob("*.*")}

    installed = set(site.rglob("*"))
    for path in installed:
        path.chmod(0o555)
    command = [
        sys.executable,
        "-B",
        "-m",
        "epiloop",
        "simulate",
        "sir",
        "--set",
        "population=1",
        "--set",
        "I=0.001",
        "--json",
    ]
    environment = os.environ | {"PYTHONPATH": str(site), "PATH": ""}
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, check=True)
    assert json.loads(done.stdout)["columns"]["S"]["final"] == pytest.approx(0.059448, abs=1e-6)
    assert set(site.rglob("*")) == installed
    for path in installed:
        path.chmod(0o755)


def test_help_imports_no_numerical_library():
    code = "import sys, epiloop.cli; print(*{name.partition('.')[0] for name in sys.modules})"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not {"numpy", "numba", "pandas", "scipy", "sympy", "casadi", "matplotlib", "pydantic"} & set(
        loaded
    )
