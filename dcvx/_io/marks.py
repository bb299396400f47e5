"""What a row of a file can be besides an observation, and what the user is told of it."""

from enum import IntEnum


class Mark(IntEnum):
    DATA = 0
    # These are used all the same.
    LIKE_TOTAL = 1
    LIKE_COMMENT = 2
    # These are left out, but keep their place among the predictions.
    TOTAL = 3
    HIDDEN = 4
    COMMENTED = 5
    DROPPED = 6
    EMPTY_CELL = 7  # of a table with one column
    # So do these, unless they are below the table.
    EMPTY = 8
    NOTE = 9
    # These are no rows at all.
    COMMENT = 10
    HEADER = 11


LAST_USED, LAST_PLACED, LAST_ROW = Mark.LIKE_COMMENT, Mark.EMPTY_CELL, Mark.NOTE

NOTES = {
    Mark.TOTAL: "Left out {count} row(s) of totals or averages of other rows: {places}. --as-is totals keeps them.",
    Mark.HIDDEN: "Left out {count} hidden or filtered row(s): {places}. --as-is hidden keeps them.",
    Mark.COMMENTED: "Left out {count} row(s) that are commented out: {places}. --as-is comments keeps them.",
    Mark.DROPPED: "Left out {count} row(s) for --drop-rows: {places}.",
    Mark.NOTE: "Skipped {count} line(s) of notes: {places}.",
    Mark.COMMENT: "Skipped {count} comment line(s): {places}.",
    Mark.HEADER: "Skipped {count} line(s) that repeat the header: {places}.",
    Mark.LIKE_TOTAL: (
        "Some rows look like totals or averages, but the other rows do not bear that out, so they are used as data: "
        "{places}. --drop-rows LABEL leaves them out."
    ),
    Mark.LIKE_COMMENT: (
        "{count} row(s) start with # and are used as data: {places}. If they are comments, give --comment '#'."
    ),
}
