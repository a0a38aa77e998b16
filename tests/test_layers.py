"""Imports run one way."""

import ast
import subprocess
import sys
from importlib.util import resolve_name

import pytest
from support import ROOT

PACKAGE = ROOT / "mne_singletrial"
LAYERS = [
    "_core",
    "_version",
    "_docs",
    "_checks",
    "_messages",
    "_io",
    "_files",
    "_planning",
    "_results",
    "_estimators",
]
METHODS = ["subspace", "kalman", "gmm", "dvca"]


def imports(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from ([*module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_those_below(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/**/*.py")]
    used = {name[1] for path in paths for name in imports(path) if name[0] == PACKAGE.name}
    assert paths
    assert used <= set(LAYERS[: LAYERS.index(layer) + 1])


def test_files_and_their_migrations_use_no_mathematics():
    names = (name for path in PACKAGE.glob("_files/*.py") for name in imports(path))
    used = {".".join(name[1:]) for name in names if name[0] == PACKAGE.name}
    assert {name for name in used if name.startswith(("_core", "_io"))} == {"_core.Array"}


def test_the_mathematics_knows_only_arrays():
    used = {name[0] for path in PACKAGE.glob("_core/**/*.py") for name in imports(path)}
    assert used - set(sys.stdlib_module_names) == {"numpy", "scipy", PACKAGE.name}


@pytest.mark.parametrize("method", METHODS)
def test_no_estimator_imports_another(method):
    names = imports(PACKAGE / "_estimators" / f"{method}.py")
    assert not {name[2] for name in names if name[1:2] == ["_estimators"]} & set(METHODS)


@pytest.mark.parametrize(
    "folder",
    [*METHODS, "matched", "sources", "readout", "linear", "response", "noise", "statistics"],
)
def test_no_mathematics_imports_a_method(folder):
    names = (name for path in PACKAGE.glob(f"_core/{folder}/*.py") for name in imports(path))
    used = {name[2] for name in names if name[1:2] == ["_core"]}
    assert used
    assert not used & set(METHODS) - {folder}


def test_import_leaves_pyplot_alone():
    loaded = "('matplotlib.pyplot' in sys.modules)"  # older MNE loads it with its own classes
    code = f"import sys, mne.epochs; was = {loaded}; import mne_singletrial; exit({loaded} > was)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
