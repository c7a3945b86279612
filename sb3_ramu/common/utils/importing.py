"""Where the user's own modules are found."""

import os
import sys


def search_working_folder() -> None:
    """Python does so for a script, but not for an installed command. Saved files may name functions there."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
