"""The application: following speakers with microphones and cameras.

The names in `__all__` are the public interface. Every module below this one is private.
"""

from typing import TYPE_CHECKING

from dswtorch.lazy import on_first_use as _on_first_use

if TYPE_CHECKING:
    from dswtorch.speakers.interface import evaluate, track
    from dswtorch.speakers.live.tracker import LiveTracker
    from dswtorch.speakers.raw.interface import structure
    from dswtorch.speakers.scenes.interface import render
    from dswtorch.speakers.single.interface import extract

# These bring Hydra and OpenCV, so each is imported when it is first used.
_LAZY = {
    "evaluate": "interface",
    "extract": "single.interface",
    "LiveTracker": "live.tracker",
    "render": "scenes.interface",
    "structure": "raw.interface",
    "track": "interface",
}
__getattr__, __dir__ = _on_first_use(__name__, _LAZY)

__all__ = ["LiveTracker", "evaluate", "extract", "render", "structure", "track"]
