"""The main loop and the methods that it can drive, none of which knows files or printing."""
