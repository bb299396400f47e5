"""This package states the program that is solved: its losses, slope sets, constraints, scaling and multipliers."""
