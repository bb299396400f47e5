"""Users' tables and arrays in, predictions out."""
