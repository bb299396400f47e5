"""The best few planes: starts from a certified fit, and a local search."""
