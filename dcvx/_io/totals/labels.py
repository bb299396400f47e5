"""The words with which people label a row of totals. They are only a clue, since a firm may be called Total."""

from collections.abc import Sequence
from enum import IntEnum

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc


class Label(IntEnum):
    NONE = 0
    COMMON_WORD = 1  # such as "All" or "Max", which ordinary rows often have too
    TOTAL = 2


_SPACED = (
    "total|totals|totale|totali|totales|totaux|totais|totaal|totalt|subtotal|subtotals|subtotale|subtotaal|sum|sums|"
    "summe|summa|suma|somme|somma|soma|gesamt|insgesamt|zusammen|gesamtsumme|zwischensumme|gesamtergebnis|i alt|"
    "yhteensä|kokku|kopā|iš viso|razem|ogółem|łącznie|celkem|součet|spolu|összesen|ukupno|skupaj|toplam|jumlah|tổng|"
    "итого|итог|всего|сумма|разом|всього|усього|общо|укупно|σύνολο|المجموع|الإجمالي|مجموع|סה.כ|कुल|รวม|overall|"
    "average|averages|avg|mean|median|mittelwert|durchschnitt|moyenne|promedio|gemiddelde|medelvärde|genomsnitt|"
    "gennemsnit|gjennomsnitt|keskiarvo|średnia|průměr|átlag|ortalama|среднее|середнє|μέσος όρος|المتوسط|ממוצע|औसत"
)
_UNSPACED = "合计|合計|总计|總計|総計|小计|小計|总和|平均|합계|총계|소계|평균"
_COMMON = (
    "all|alle|tous|ensemble|todos|tutti|world|ergebnis|result|m[eé]dia|mittel|ø|⌀|σ|∑|計|계|"
    r"min|max|minimum|maximum|count|n|anzahl|std|sd|stdev|st(d|andard)?\.? ?dev(iation)?|var|variance|(25|50|75)%"
)
_GAP = r"[\s[:punct:]\xa0–：（）]"
_LONGEST = 50  # label; a longer cell is prose
_TOTAL = rf"^{_GAP}*({_SPACED})($|{_GAP}|\d)|{_GAP}({_SPACED}){_GAP}*$|{_UNSPACED}"


def labels_in(columns: Sequence[pa.Array], length: int) -> np.ndarray:
    """Each row's `Label`."""
    labels = np.zeros(length, np.int8)
    for column in columns:
        coded = column.fill_null("").dictionary_encode()
        is_total = _are_totals(coded.dictionary) if _has_word(coded.dictionary) else False
        kinds = np.where(is_total, Label.TOTAL, _matches(coded.dictionary, rf"^\s*({_COMMON})[.:\s]*$"))
        labels = np.maximum(labels, kinds[coded.indices.to_numpy()])
    return labels


def has_total_label(column: pa.Array) -> bool:
    return _has_word(column) and bool(_are_totals(column.unique().drop_null()).any())


def _are_totals(cells: pa.Array) -> np.ndarray:
    return _matches(cells, _TOTAL) & (np.asarray(pc.utf8_length(cells)) <= _LONGEST)


def _has_word(column: pa.Array) -> bool:
    """One search of all its text is much quicker than one for each cell."""
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(column)], column.fill_null("")), "")
    return bool(_matches(whole, f"{_SPACED}|{_UNSPACED}")[0])


def _matches(cells: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(cells, pattern, ignore_case=True))
