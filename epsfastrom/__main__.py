"""The command, as ``python -m epsfastrom``."""

import sys

from epsfastrom.cli import main

if __name__ == "__main__":
    sys.exit(main())
