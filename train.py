"""Train a model: `python train.py --config gin_mettack.yaml`."""

import sys

from lit_guard.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
