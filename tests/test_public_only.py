"""Tests outside ``core`` use only public names, so they outlast a rewrite of what lies behind."""

import ast
import re

import pytest
from support import ROOT

TESTS = ROOT / "tests"
EXEMPT = ["core", "benchmarks", "test_layers.py", "io/test_files.py"]
# Calls that reach an attribute or a module by a name in a string.
BY_NAME = {
    *("getattr", "hasattr", "setattr", "delattr", "attrgetter", "methodcaller"),
    *("patch", "object", "import_module", "importorskip", "__import__"),
}
PRIVATE_PATH = re.compile(r"\b(mne_singletrial|mst)(\.\w+)*\._(?!_)")


def is_private(name):
    """Python's ``__init__`` and IPython's ``_repr_html_`` are protocols, and so public."""
    return name.startswith("_") and not name.endswith("_")


def strings(nodes):
    return [x.value for x in nodes if isinstance(x, ast.Constant) and isinstance(x.value, str)]


def names(node):
    """Give the dotted names of the modules and attributes that a node reaches."""
    match node:
        case ast.Import():
            return [alias.name for alias in node.names]
        case ast.ImportFrom():
            return [f"{node.module}.{alias.name}" for alias in node.names]
        case ast.Attribute():
            return [node.attr]
        case ast.Call(func=ast.Name(id=called) | ast.Attribute(attr=called)) if called in BY_NAME:
            return strings(node.args[:2])
        case ast.Subscript(
            value=ast.Call(func=ast.Name(id="vars")) | ast.Attribute(attr="__dict__")
        ):
            return strings([node.slice])
    return []


def private_uses(source):
    """Give the numbers of the lines that use a private name."""
    lines = set()
    for node in ast.walk(ast.parse(source)):
        parts = [part for name in names(node) for part in name.split(".")]
        if any(map(is_private, parts)) or any(map(PRIVATE_PATH.search, strings([node]))):
            lines.add(node.lineno)
    return sorted(lines)


def test_no_test_uses_a_private_name():
    exempt = [TESTS / name for name in EXEMPT]
    paths = [path for path in TESTS.rglob("*.py") if not any(map(path.is_relative_to, exempt))]
    assert TESTS / "support.py" in paths
    found = [
        f"{path.relative_to(TESTS)}:{line}"
        for path in paths
        for line in private_uses(path.read_text("utf-8"))
    ]
    assert found == []


@pytest.mark.parametrize(
    "template",
    [
        "import mne_singletrial.{}",
        "from mne_singletrial.{}.bases import Grid",
        "from mne_singletrial import {}",
        "model.{}().data",
        "getattr(model, '{}')",
        "vars(model)['{}']",
        "monkeypatch.setattr(datasets, '{}', None)",
        "target = 'mne_singletrial.viz.{}'",
    ],
)
def test_each_kind_of_use_is_seen(template):
    assert private_uses(template.format("_hidden")) == [1]
    assert private_uses(template.format("shown_")) == []
