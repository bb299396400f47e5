"""The files that the commands read and write. The estimators take arrays and frames, which `_io` reads."""
