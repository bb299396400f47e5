"""From the parameters that a user gave to checked options. The estimators and the command share them."""
