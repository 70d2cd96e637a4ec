"""With hindsight, where a mouth is in a picture while its face is not seen."""

import numpy as np

from dswtorch.speakers.geometry.camera import Camera

_AGREEMENT = 0.1  # radians, as the camera sees them
_BORDER = 0.05  # of the picture: a face that vanishes there has left


def well_inside(pixels: np.ndarray, camera: Camera) -> bool:
    """Whether all `pixels` (N, 2) are so far from the edge that nobody there is leaving."""
    return bool((np.abs(pixels / camera.size - 0.5) < 0.5 - _BORDER).all())


def fill_gap(pixels: np.ndarray, way: np.ndarray, camera: Camera) -> None:
    """Fill `pixels` (T, 2) between its first and last rows, in which the face was seen.

    The smoothed `way` (T, 2) errs with the voice, and a straight line misses every bend. Their
    middle is better than either, and where they disagree neither is to be trusted.
    """
    if well_inside(pixels[[0, -1]], camera):
        line = np.linspace(pixels[0], pixels[-1], len(pixels))
        apart = np.linalg.norm(line - way, axis=1, keepdims=True) / camera.intrinsics[0, 0]
        pixels[:] = np.where(apart < _AGREEMENT, (line + way) / 2, np.nan)


def continue_straight(pixels: np.ndarray, seen: np.ndarray, rows: int, camera: Camera) -> None:
    """Redraw so many `rows` of `pixels` (T, 2) before the first and after the last `seen` (N,).

    The picture's edge cuts a face's box, which makes the filter see someone who leaves turn back.
    """
    first, last = seen[[0, -1]]
    span = min(2 * rows, last - first)
    for end, way in ((first, -1), (last, 1)) if span else ():
        ahead = np.arange(1, min(rows, end if way < 0 else len(pixels) - 1 - end) + 1)
        line = pixels[end] + np.outer(ahead / span, pixels[end] - pixels[end - way * span])
        inside = ((line >= 0) & (line <= camera.size)).all(1, keepdims=True)
        pixels[end + way * ahead] = np.where(inside, line, np.nan)
