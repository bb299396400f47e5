"""The options of a certified fit. A new one is a line such as `Field("name", default=None)`."""

from dcvx._problem.options import Options
from dcvx._store.schema.contents import Field, Fields

OPTIONS = Fields(
    Options,
    [
        Field("shape"),
        Field("monotonic_cst"),
        Field("slope_bounds"),
        Field("lipschitz"),
        Field("homogeneous"),
        Field("value_bounds", default=None),
        Field("through", default=None),
        Field("loss"),
        Field("tau"),
        Field("delta", default=1.0),
        Field("linear_features"),
        Field("gamma"),
        Field("standardize"),
        Field("method"),
        Field("block_solver"),
        Field("method_options"),
        Field("block_size"),
        Field("tol"),
        Field("max_iter"),
        Field("max_time"),
        Field("max_points"),
    ],
)
