"""Finding the rows that are totals or averages of other rows, and so are no observations."""
