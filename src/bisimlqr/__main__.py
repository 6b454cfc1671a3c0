"""``python -m bisimlqr``."""

import sys

from bisimlqr.cli import main

if __name__ == "__main__":
    sys.exit(main())
