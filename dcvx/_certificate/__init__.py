"""The proof of a fit: a lower bound from the multipliers, and an upper bound from a feasible fit."""
