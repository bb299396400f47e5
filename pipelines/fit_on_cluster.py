"""Run P-APG on a Dask cluster, with θ in a zarr store.

    python pipelines/fit_on_cluster.py --store firms.zarr
    python pipelines/fit_on_cluster.py --store /shared/firms.zarr --scheduler tcp://scheduler:8786

It fits the energy that Finnish electricity firms deliver as a concave, increasing function of their costs.
Copy it and change the table and the model. Stop it at any time: the same command carries on.
"""

import argparse
import sys
from pathlib import Path

import pandas as pd
from dask.distributed import Client

import dcvx

TABLE = Path(__file__).resolve().parents[1] / "data" / "electricity_firms.csv"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--store", required=True, help="a path or URL that every worker can reach")
    place = parser.add_mutually_exclusive_group()
    place.add_argument("--workers", type=int, default=2, help="processes to start on this machine (default 2)")
    place.add_argument("--scheduler", help="the address of a running cluster")
    parser.add_argument("--block-size", type=int, default=30)
    parser.add_argument("--gamma", type=float, default=1e-3)
    parser.add_argument("--tol", type=float, default=1e-4)
    arguments = parser.parse_args()

    firms = pd.read_csv(TABLE)
    model = dcvx.ConvexRegressor(
        shape="concave",
        monotonic_cst=1,
        gamma=arguments.gamma,
        method="papg",
        block_size=arguments.block_size,
        tol=arguments.tol,
        store=arguments.store,
        verbose=True,
    )
    with Client(arguments.scheduler) if arguments.scheduler else dcvx.local_cluster(arguments.workers) as client:
        print(f"Dashboard: {client.dashboard_link}", file=sys.stderr)
        try:
            model.fit(firms[["OPEX", "CAPEX"]], firms["Energy"])
        except ValueError as error:
            parser.error(str(error))

    print(model.report_)
    return 0 if model.report_.status == "optimal" else 3


if __name__ == "__main__":  # the workers import this file again
    sys.exit(main())
