"""What every layer may use: errors, the handling of Ctrl-C, and the events and report of a fit."""
