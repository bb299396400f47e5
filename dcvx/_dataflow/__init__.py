"""Task graphs over blocks and block pairs, and the places where they run."""
