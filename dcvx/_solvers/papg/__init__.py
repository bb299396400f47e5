"""P-APG by columns: each block keeps every constraint of its planes, so the blocks meet only in y."""
