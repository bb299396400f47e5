"""One fit from end to end: plan it, run or resume it, and cross-validate."""
