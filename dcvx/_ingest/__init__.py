"""From rows, however many, to weighted distinct points: streaming reductions that run where the rows are."""
