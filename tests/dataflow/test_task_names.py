"""The manual's table of the tasks on the dashboard has the names that the code gives them, and no others."""

import ast
import re

from dcvx._solvers.methods import METHODS
from dcvx._solvers.paper.whole import WholeSolver
from tests.reference import ROOT

# The methods that name a task, and which of their arguments the name is.
NAMING = {"add": 0, "share": 0, "each": 0, "_hold": 0, "_hold_and_add": 0, "_evaluate": 2}
NAMING |= dict.fromkeys(("index", "run", "map", "made", "shared", "_held", "_by_worker"), 0)


def names_in(source):
    for call in ast.walk(ast.parse(source)):
        if isinstance(call, ast.Call) and (at := NAMING.get(getattr(call.func, "attr", None))) is not None:
            match call.args[at:]:
                case [ast.Constant(str(name)), _, *_]:  # A set's `add` has no further argument.
                    yield name


def test_the_table_of_tasks_matches_the_code():
    given = {name for file in (ROOT / "dcvx").rglob("*.py") for name in names_in(file.read_text("utf-8"))}
    given |= {f"{name}-iteration" for name, method in METHODS.items() if issubclass(method, WholeSolver)}
    table = (ROOT / "docs" / "clusters.md").read_text("utf-8").partition("| Tasks |")[2].partition("\n\n")[0]
    listed = {name for row in table.splitlines()[2:] for name in re.findall(r"`(.*?)`", row.split("|")[1])}
    assert listed == given
