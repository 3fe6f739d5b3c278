"""Standard output, whose reader may leave early."""

import os
import sys


def show(text: object, *, end: str = "\n") -> None:
    """If the reader has gone, as `head` does, the command still writes its files."""
    try:
        print(text, end=end, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
