"""A finished fit: what every kind offers, and the certified kind with its history, hints and approximations."""
