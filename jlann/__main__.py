"""``python -m jlann`` is the ``jlann`` command."""

import sys

from jlann._cli import main

if __name__ == "__main__":
    sys.exit(main())
