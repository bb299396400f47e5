"""The source can be read in one direction, and a reader who meets the name of a class can tell which is meant."""

import ast
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import dcvx

PACKAGE = Path(dcvx.__file__).parent
FILES = {".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts): file for file in PACKAGE.rglob("*.py")}


def statements(kind):
    for module, file in FILES.items():
        nodes = ast.walk(ast.parse(file.read_bytes()))
        yield from ((module.removesuffix(".__init__"), node) for node in nodes if isinstance(node, kind))


def test_no_two_classes_share_a_name():
    modules = defaultdict(list)
    for module, node in statements(ast.ClassDef):
        modules[node.name.lstrip("_")].append(module)
    assert "ConvexRegressor" in modules
    assert {name: found for name, found in modules.items() if len(found) > 1} == {}


def test_no_imports_go_in_a_circle_even_inside_functions_and_type_checks():
    imports = TopologicalSorter()
    for module, node in statements(ast.ImportFrom):
        for name in (f"{node.module}.{alias.name}" for alias in node.names):
            if name != "dcvx.__version__":
                imports.add(module, name if name in FILES or f"{name}.__init__" in FILES else node.module)
    order = list(imports.static_order())  # It raises at a circle, and names its modules.
    assert order.index("dcvx._problem.problem") < order.index("dcvx._cli.fit")
