"""Compiled loops on plain arrays. Nothing here imports the rest of dcvx."""
