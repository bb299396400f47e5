"""A reader who meets the name of a class can tell which one is meant."""

import ast
from collections import defaultdict
from pathlib import Path

import dcvx


def test_no_two_classes_share_a_name():
    package, files = Path(dcvx.__file__).parent, defaultdict(list)
    for file in package.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.ClassDef):
                files[node.name.lstrip("_")].append(str(file.relative_to(package)))
    assert "ConvexRegressor" in files
    assert {name: found for name, found in files.items() if len(found) > 1} == {}
