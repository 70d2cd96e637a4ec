"""Users' names on their way to a terminal, a page or a figure."""

import re

# Control characters steer a terminal. Surrogates stand for a file name's undecodable bytes.
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def printable(text: str) -> str:
    """`text` with a replacement character for each one that is not to be shown as it is."""
    return _UNPRINTABLE.sub("\ufffd", text)
