"""`python -m dcvx`."""

import sys

from dcvx._cli import main

if __name__ == "__main__":
    sys.exit(main())
