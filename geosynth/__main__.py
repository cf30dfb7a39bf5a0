"""`python -m geosynth`."""

import sys

from geosynth.cli import main

if __name__ == "__main__":
    sys.exit(main())
