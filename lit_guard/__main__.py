"""`python -m lit_guard` is `lit-guard`."""

import sys

from lit_guard.cli import main

if __name__ == "__main__":
    sys.exit(main())
