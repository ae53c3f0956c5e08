"""The entry script for launchers such as torchrun; the same as `torchbms train`."""

import sys

from torchbms.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
