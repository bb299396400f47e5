"""Task graphs, the places where they run, and the memory that those have."""
