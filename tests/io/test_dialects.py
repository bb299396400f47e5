"""Random tables, written in random dialects, are read back as they were."""

import csv
import gzip
import io

import numpy as np
import pytest

from dcvx._files import delimited, input_files, paths
from tests.io.reading import as_fitted, opened

NAMES = ["größe", "cost", "net_load", "y", "Preis", "x 2", "a, b"]
WORDS = ["North", "Süd", "007", "New York", "a;b", "1,5", 'the "best"', "two\nlines", "x|y", "it's"]
SIGNS = ["{}", "{}", "${}", "{} €", "{}%", "CHF {}"]
NEGATIVES = ["-{}", "-{}", "({})", "\u2212{}", "{}-"]


def written(rng):
    """The file's text, the names and values of its numbers, and its column of words."""

    def any_of(*choices):
        return choices[rng.integers(len(choices))]

    separator, decimal = any_of(",", ";", "\t", "|", "  "), any_of(".", ",")
    is_aligned, length = separator == "  ", rng.integers(6, 60)
    names = rng.permutation(NAMES)[: rng.integers(2, 5)].tolist()
    values = (rng.normal(size=(length, len(names))) * 10.0 ** rng.integers(0, 7, len(names))).round(2)
    columns = []
    for column in values.T:
        marks = str.maketrans({".": decimal, ",": any_of("", "", ",."[decimal == ","], "'", "\u00a0")})
        sign, negative = any_of(*SIGNS), any_of(*NEGATIVES)
        cells = [sign.format(f"{abs(value):,.2f}".translate(marks)) for value in column]
        columns.append(
            [negative.format(cell) if value < 0 else cell for cell, value in zip(cells, column, strict=True)]
        )
    words = rng.choice(WORDS[:4] if is_aligned else WORDS, length).tolist()
    rows = [[*names, "place"], *map(list, zip(*columns, words, strict=True))]
    if rng.random() < 0.3:
        rows.insert(1, [*(any_of("kg", "EUR", "[m]", "%") for _ in names), "-" * is_aligned])
    order = rng.permutation(len(names) + 1)
    rows = [[row[at] for at in order] for row in rows]

    if is_aligned:
        lines = ["  ".join(cell.rjust(22) for cell in row) + "\n" for row in rows]
    else:
        quoting, lines = any_of(csv.QUOTE_MINIMAL, csv.QUOTE_ALL), []
        for row in rows:
            csv.writer(line := io.StringIO(), delimiter=separator, quoting=quoting, lineterminator="\n").writerow(row)
            lines.append(line.getvalue())
    lines.insert(rng.integers(3, len(lines)), any_of("", "", "\n", "# checked by hand\n"))
    title, notes = any_of("", "", "Annual returns\n\n", "# made in 2024\n"), any_of("", "", "\nSource: returns, 2025\n")
    return title + "".join(lines) + notes, names, values, words


@pytest.mark.parametrize("seed", range(5))
def test_a_random_table_in_a_random_dialect_is_read_back(seed, tmp_path, monkeypatch):
    rng = np.random.default_rng(seed)
    for _ in range(8):
        piece_bytes = rng.choice([400, 1 << 25])
        for module in (delimited, input_files):
            monkeypatch.setattr(module, "PIECE_BYTES", piece_bytes)
        monkeypatch.setattr(paths, "BLOCK_BYTES", rng.choice([250, 1 << 22]))
        table, names, values, words = written(rng)
        content = table.replace("\n", rng.choice(["\n", "\r\n", "\r"])).encode(
            rng.choice(["utf-8", "utf-8-sig", "utf-16"])
        )
        path, content = (tmp_path / "t.gz", gzip.compress(content)) if rng.random() < 0.2 else (tmp_path / "t", content)
        assert as_fitted(path, names, content).rows == values.tolist(), table

        files, _ = opened(path)
        batches = files.records(files.columns(names, []), keep=[files.first.position("place")])
        assert [word.replace("\r\n", "\n") for batch in batches for word in batch.copies[0].to_pylist()] == words, table
