"""The application: following speakers with microphones and cameras.

The names in `__all__` are the public interface. Every module below this one is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dswtorch.speakers.interface import track
    from dswtorch.speakers.live.tracker import LiveTracker
    from dswtorch.speakers.scenes.interface import render

# These bring Hydra and OpenCV, so each is imported when it is first used.
_LAZY = {
    "track": "dswtorch.speakers.interface",
    "LiveTracker": "dswtorch.speakers.live.tracker",
    "render": "dswtorch.speakers.scenes.interface",
}

__all__ = ["LiveTracker", "render", "track"]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
