import sys

from torchcps.cli.main import console

if __name__ == "__main__":
    sys.exit(console())
