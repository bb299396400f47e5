"""The report of a certified fit."""

from dcvx._common.events import Report
from dcvx._store.schema.contents import Field, Fields

REPORT = Fields(
    Report,
    [
        Field("status"),
        Field("objective"),
        Field("lower_bound"),
        Field("gap"),
        Field("n_iter"),
        Field("method"),
        Field("gamma"),
        Field("seconds"),
        Field("n_rows"),
        Field("n_points"),
        Field("reduced"),
        Field("block_size"),
        Field("gamma_zero", default=""),
        Field("loss_lower_bound", default=0.0),
    ],
)
