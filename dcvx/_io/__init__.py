"""The arrays and frames that the estimators take, in memory or lazy."""
