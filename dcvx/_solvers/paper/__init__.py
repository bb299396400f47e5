"""The methods as the paper prints them, with a multiplier for every pair."""
