"""The package's shape: its layers, its public names, and what importing it does."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import jaxcgw as cgw

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "jaxcgw"
LAYERS = [
    "support",
    "numerics",
    "model",
    "data",
    "fourier",
    "geometry",
    "matching",
    "banks",
    "detection",
    "inference",
    "pipeline",
    "io",
    "sahay2001",
    "plot",
    "cli",
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_every_subpackage_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    allowed = {*LAYERS[: LAYERS.index(layer) + 1], "__version__"}
    for path in (PACKAGE / layer).rglob("*.py"):
        for name in imports(path):
            top, second, *_ = *name.split("."), None
            assert not top.startswith("lal"), f"{path} imports {name}"
            assert top != "jaxcgw" or second in allowed or layer == "cli", f"{path} imports {name}"


def test_a_type_s_name_has_one_meaning():
    nodes = (
        node for path in PACKAGE.rglob("*.py") for node in ast.parse(path.read_text(encoding="utf-8")).body
    )
    defined = (
        getattr(node, "targets", [node])[0] for node in nodes if isinstance(node, ast.Assign | ast.ClassDef)
    )
    names = Counter(getattr(one, "name", None) or getattr(one, "id", "") for one in defined)
    assert [
        name for name, count in names.items() if count > 1 and name[:1].isupper() and not name.isupper()
    ] == []


def test_type_checkers_and_the_reference_see_every_public_name():
    declared = {name for name in imports(PACKAGE / "__init__.py") if name.startswith("jaxcgw.")}
    actual = {
        getattr(cgw, name).__name__ if name in LAYERS else f"{getattr(cgw, name).__module__}.{name}"
        for name in cgw.__all__
    }
    lines = (ROOT / "docs" / "api.md").read_text(encoding="utf-8").splitlines()
    assert declared == actual == {line.removeprefix("::: ") for line in lines if line.startswith(":::")}
    assert all(getattr(cgw, name).__doc__ for name in cgw.__all__)


def test_importing_changes_no_setting_and_makes_no_array():
    program = """
import sys
import jaxcgw
assert "jax" not in sys.modules and "numpy" not in sys.modules
import jax
settings = dict(jax.config.values)
from jaxcgw import *
assert {name: jax.config.values[name] for name in settings} == settings and not jax.live_arrays()
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)
