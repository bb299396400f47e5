"""Fitting sums of convex terms: the ensemble, and the maximum of a few planes."""
