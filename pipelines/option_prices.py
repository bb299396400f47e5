"""Fit a call's price, which has to be decreasing and convex in the strike, to noisy quotes.

    python pipelines/option_prices.py --plot calls.png

The quotes are SIMULATED: Black-Scholes prices with a volatility skew, plus noise. They allow arbitrage, and the
fitted prices must not. The exit status is 1 if they do.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from scipy.stats import norm

import dcvx

SPOT, RATE, YEARS = 100.0, 0.03, 0.5
DISCOUNT = float(np.exp(-RATE * YEARS))
ROUNDING = 1e-9


def true_prices(strikes: np.ndarray) -> np.ndarray:
    spread = (0.25 - 0.1 * np.log(strikes / SPOT)) * np.sqrt(YEARS)
    above = np.log(SPOT / (DISCOUNT * strikes)) / spread + spread / 2
    return np.asarray(SPOT * norm.cdf(above) - DISCOUNT * strikes * norm.cdf(above - spread))


def arbitrages(strikes: np.ndarray, prices: np.ndarray) -> dict[str, int]:
    """How many portfolios of neighbouring strikes make a profit without risk."""
    slopes = np.diff(prices) / np.diff(strikes)
    return {
        "negative prices": int((prices < -ROUNDING).sum()),
        "call spreads with a negative price": int((slopes > ROUNDING).sum()),
        "call spreads above their largest payoff": int((slopes < -DISCOUNT - ROUNDING).sum()),
        "butterflies with a negative price": int((np.diff(slopes) < -ROUNDING).sum()),
    }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--plot", type=Path, help="write a picture here; needs matplotlib")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    strikes = np.arange(70.0, 130.5, 0.5)
    truth = true_prices(strikes)
    noise = 0.05 + 0.02 * truth  # quotes of dearer options are wider
    quotes = truth + noise * np.random.default_rng(arguments.seed).normal(size=len(strikes))
    model = dcvx.ConvexRegressor(slope_bounds=(-DISCOUNT, 0), gamma=1e-6, tol=1e-6)
    prices = model.fit(strikes[:, None], quotes, sample_weight=noise**-2).predict(strikes[:, None])

    print(f"{len(strikes)} simulated quotes; the fit is {model.report_.status}, with a gap of {model.report_.gap:.0e}")
    for label, values in (("Quotes", quotes), ("Fit", prices)):
        found = ", ".join(f"{count} {name}" for name, count in arbitrages(strikes, values).items())
        print(f"{label}: error {np.sqrt(np.mean((values - truth) ** 2)):.3f}; {found}")
    if arguments.plot:
        from matplotlib.figure import Figure

        figure = Figure(layout="constrained")
        ax = figure.subplots()
        ax.plot(strikes, quotes, ".", label="Simulated quotes")
        ax.plot(strikes, prices, label="Decreasing convex fit")
        ax.set(xlabel="Strike", ylabel="Call price")
        ax.legend()
        figure.savefig(arguments.plot)
    return 1 if any(arbitrages(strikes, prices).values()) else 0


if __name__ == "__main__":
    sys.exit(main())
