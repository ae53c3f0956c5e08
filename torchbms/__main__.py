"""`python -m torchbms`."""

import sys

from torchbms.cli import main

if __name__ == "__main__":
    sys.exit(main())
