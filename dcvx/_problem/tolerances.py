"""The tolerances that decide what counts as feasible, as a bound, and as finished.

The user's `tol` limits the gap. Those here allow for floating point, and do not depend on it. A violation is measured
in standard deviations of the target.
"""

# The violation that a feasible fit may have. It is what rounding leaves in a plane's height at a distant point.
FEASIBLE_VIOLATION = 1e-11
# A plane meets a limit on the values if it misses by no more. It is stricter, to leave room for the steps that follow.
LIMIT_VIOLATION = 1e-12
# A limit that is far from the targets has fewer digits to spare, so a plane may miss it by this share of its size.
LIMIT_RELATIVE_VIOLATION = 1e-14
# A sweep does not list a pair whose violation is smaller. It is well within what a feasible fit may have.
NEGLIGIBLE_VIOLATION = 1e-13
# A prediction that is this near to a limit on the values is at that limit. It covers a feasible fit's violation.
AT_LIMIT = 1e-10

# A feasible fit's own rounding can put its objective below the optimum, and so below a dual value, by this share.
OBJECTIVE_ROUNDING = 1e-8
# Two dual values that differ by a smaller share are equal.
DUAL_VALUE_ROUNDING = 1e-13

# A dual value is finite only if some sums vanish. They may keep these shares of the magnitudes of their terms.
LINEAR_TERM_IMBALANCE = 1e-13  # This is for Zᵀu, the product of the linear terms with the rows' multipliers.
SLOPE_IMBALANCE = 1e-12  # This is for a plane's gradient in its slopes, when γ is zero.

# A gap has improved once it falls by this share. A method whose gap does not improve for long has stalled.
STALL_IMPROVEMENT = 0.05
# The paper stops when its normalised infeasibility and its normalised duality gap are below these.
PAPER_INFEASIBILITY = 1e-1
PAPER_DUALITY_GAP = 1e-6
