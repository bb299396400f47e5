"""Imports go one way, as the table in the architecture's page has them."""

import re

from tests.reference import ROOT

SHARED = {"_errors", "_interrupts", "_report"}


def test_no_module_imports_from_a_row_above_its_own():
    table = (ROOT / "docs" / "architecture.md").read_text("utf-8").split("## Layers")[1].split("\n## ")[0]
    rows = [
        re.findall(r"`(\w+)(?:/|\.py)`", line.split("|")[1]) for line in table.splitlines() if line.startswith("| `")
    ]
    depth = {name: at for at, row in enumerate(rows) for name in row} | dict.fromkeys(SHARED, len(rows))
    for file in (ROOT / "dcvx").rglob("*.py"):
        own = file.relative_to(ROOT / "dcvx").parts[0].removesuffix(".py")
        if not own.startswith("__"):
            imported = set(re.findall(r"from dcvx\.(\w+)", file.read_text("utf-8")))
            assert not {name for name in imported if depth[name] < depth[own]}, file
