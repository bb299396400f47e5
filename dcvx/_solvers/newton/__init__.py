"""ALCC with Newton steps on a working set of pairs."""
