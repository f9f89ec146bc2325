"""Imports point one way."""

import ast
import re
from pathlib import Path

import pytest

import fedepo
from fedepo.algorithms.registry import ALGORITHMS

ROOT = Path(fedepo.__file__).parent
LAYERS = [
    {"metrics"},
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


@pytest.mark.parametrize("package", sorted(HEIGHT))
def test_a_package_imports_only_from_below(package):
    used = {name[1] for name in imports_of(package) if name[0] == "fedepo" and len(name) > 1}
    assert used
    assert not {other for other in used - {package} if HEIGHT.get(other, -1) >= HEIGHT[package]}


def test_algorithms_need_neither_ray_nor_torch_nor_files():
    assert not {name[0] for name in imports_of("algorithms")} & {"ray", "torch", "pathlib", "os"}


def test_only_one_file_touches_rays_internals():
    users = [file.name for file in ROOT.rglob("*.py") if re.search(r"\bray\._", file.read_text())]
    assert users == ["ray_compat.py"]


def test_catching_every_exception_never_chooses_a_strategy():
    """Such a handler raises or reports. It may not pass, or return as if nothing had happened."""
    for file in ROOT.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.ExceptHandler) and ast.unparse(node.type) == "Exception":
                body = ast.unparse(node.body)
                assert re.search(rf"\b({node.name}|format_exc)\b", body), f"{file}:{node.lineno}"


def test_each_rule_derives_from_algorithm_alone():
    assert {kind.__bases__ for kind in ALGORITHMS.values()} == {(fedepo.Algorithm,)}
