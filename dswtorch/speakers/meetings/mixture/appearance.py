"""What a person looks like: RGB histograms of the hair, the face and the chest."""

import numpy as np

_LEVELS = 6  # of each colour
_ROWS, _COLUMNS, _POINTS = 3, 2, 5  # cells, and the points read along each side of one
# The region, in face heights from the mouth. Cells keep the layout, which makes a sharper peak.
_ACROSS = np.linspace(-0.55, 0.55, _COLUMNS * _POINTS)
_DOWN = np.linspace(-1.15, 1.25, _ROWS * _POINTS)
_CELL = (np.arange(len(_DOWN)) // _POINTS * _COLUMNS)[:, None] + np.arange(len(_ACROSS)) // _POINTS
_BINS = _ROWS * _COLUMNS * _LEVELS**3


def histograms(picture: np.ndarray, mouths: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
    """Histograms (N, B) in an RGB `picture`, at `mouths` (N, 2) of faces `sizes` (N,) high."""
    sizes = np.reshape(sizes, (-1, 1))
    rows = (mouths[:, 1:] + sizes * _DOWN).clip(0, picture.shape[0] - 1).astype(int)
    columns = (mouths[:, :1] + sizes * _ACROSS).clip(0, picture.shape[1] - 1).astype(int)
    levels = picture[rows[:, :, None], columns[:, None]].astype(int) * _LEVELS >> 8
    bins = levels @ _LEVELS ** np.arange(3) + _CELL * _LEVELS**3
    bins += _BINS * np.arange(len(mouths))[:, None, None]
    counts = np.bincount(bins.ravel(), minlength=_BINS * len(mouths))
    return counts.reshape(-1, _BINS).astype(np.float32) / _CELL.size


def unlikeness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """One less the Bhattacharyya coefficient, 0 to 1, of histograms (N, B) and (B,): (N,)."""
    return 1 - np.sqrt(first) @ np.sqrt(second)
