"""Run P-APG on a Dask cluster, with θ in a zarr store.

    python pipelines/fit_on_cluster.py --store log_prices.zarr
    python pipelines/fit_on_cluster.py --store /shared/log_prices.zarr --scheduler tcp://scheduler:8786 --rows 50000

It fits the log price of diamonds as a concave function of their weight and proportions that rises with the weight.
It learns from a random sample of the table, and is scored on the other rows beside a linear fit.
Copy it and change the table and the model. Stop it at any time: the same command carries on.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from dask.distributed import Client
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import train_test_split

import dcvx

TABLE = Path(__file__).resolve().parents[1] / "data" / "diamonds.csv"
FEATURES, TARGET = ["carat", "depth", "table"], "log_price"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", required=True, help="a path or URL that every worker can reach")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--workers", type=int, default=2, help="processes to start on this machine (default 2)")
    place.add_argument("--scheduler", help="the address of a running cluster")
    parser.add_argument("--rows", type=int, default=8000, help="how many to learn from (default 8000)")
    parser.add_argument("--block-size", type=int, default=800)
    parser.add_argument("--gamma", type=float, default=1e-3)
    parser.add_argument("--tol", type=float, default=1e-4)
    arguments = parser.parse_args()

    diamonds = pd.read_csv(TABLE).eval(f"{TARGET} = log(price)")
    if not 0 < arguments.rows < len(diamonds) - 1:
        parser.error(f"--rows must be between 1 and {len(diamonds) - 2:,}, which leaves some to score on")
    train, test = train_test_split(diamonds, train_size=arguments.rows, random_state=0)
    model = dcvx.ConvexRegressor(
        shape="concave",
        monotonic_cst=[1, 0, 0],
        gamma=arguments.gamma,
        method="papg",
        block_size=arguments.block_size,
        tol=arguments.tol,
        store=arguments.store,
        verbose=True,
    )
    with Client(arguments.scheduler) if arguments.scheduler else dcvx.local_cluster(arguments.workers):
        try:
            model.fit(train[FEATURES], train[TARGET])
        except ValueError as error:
            parser.error(str(error))

    for name, fitted in (("concave", model), ("linear", LinearRegression().fit(train[FEATURES], train[TARGET]))):
        print(f"R² of the {name} fit on {len(test):,} other rows: {fitted.score(test[FEATURES], test[TARGET]):.3f}")
    print(model.summary())
    return 0 if model.report_.status == "optimal" else 3


if __name__ == "__main__":  # The workers import this file again.
    sys.exit(main())
