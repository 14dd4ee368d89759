"""`python -m oga_ray` is the command `oga`, for a checkout that is not installed."""

import sys

from oga_ray.cli import main

if __name__ == "__main__":
    sys.exit(main())
