"""Text that is safe to print, although it quotes a file that someone else wrote."""

import re

# Control characters but for tab and newline, and the marks that reverse the order of a line.
_CONTROLS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def printable(text: str) -> str:
    """Spell out, as Python does, each character that a terminal would obey instead of showing."""
    return _CONTROLS.sub(lambda found: ascii(found[0])[1:-1], text)
