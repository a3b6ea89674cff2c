"""`python -m rarejax` is the `rarejax` command."""

import sys

from rarejax.cli import main

if __name__ == "__main__":
    sys.exit(main())
