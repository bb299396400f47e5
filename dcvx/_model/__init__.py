"""A finished fit: its function, its history, and its smooth and compressed forms."""
