"""The zarr layout: observations, generations of θ, checkpoints and the finished fit."""
