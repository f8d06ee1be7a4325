"""Text that can be printed on any stream."""

import sys


def printable(text: str) -> str:
    """With escapes for what the standard output cannot hold, such as a parameter τ in a file on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
