"""Imports point one way."""

import ast
from pathlib import Path

import pytest

import fedepo

ROOT = Path(fedepo.__file__).parent
LAYERS = [
    {"algorithms", "objectives", "data"},
    {"engine"},
    {"runs"},
    {"studies"},
    {"report"},
    {"api"},
    {"cli"},
]
HEIGHT = {package: height for height, layer in enumerate(LAYERS) for package in layer}


def imports_of(package):
    for file in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ImportFrom):
                yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name.split(".") for alias in node.names)


@pytest.mark.parametrize("package", HEIGHT)
def test_a_package_imports_only_from_below(package):
    used = {name[1] for name in imports_of(package) if name[0] == "fedepo" and len(name) > 1}
    assert used
    assert not {other for other in used - {package} if HEIGHT.get(other, -1) >= HEIGHT[package]}


def test_algorithms_need_neither_ray_nor_torch_nor_files():
    assert not {name[0] for name in imports_of("algorithms")} & {"ray", "torch", "pathlib", "os"}
