"""Searches without gradients, for the few constants of a baseline."""

import itertools
from collections.abc import Callable, Mapping, Sequence

Settings = dict[str, float]
Loss = Callable[[Settings], float]

# Demanding this share of gain keeps a constant from drifting along a plateau.
_WORTHWHILE = 0.002


def grid(values: Mapping[str, Sequence[float]]) -> list[Settings]:
    """Every combination of the `values` of each setting."""
    return [dict(zip(values, point, strict=True)) for point in itertools.product(*values.values())]


def pattern_search(
    loss: Loss,
    start: Settings,
    moves: Sequence[Sequence[str]],
    factors: Sequence[float],
    trials: int,
) -> Settings:
    """Multiply or divide the settings named in each move by a factor, while that lowers the loss.

    Each of `factors` is used until no move helps, so they should run from coarse to fine.
    No round of moves begins after so many `trials`.
    """
    known: dict[tuple[str, ...], float] = {}

    def remembered(settings: Settings) -> float:
        key = tuple(f"{value:.6g}" for value in settings.values())
        if key not in known:
            known[key] = loss(settings)
        return known[key]

    best = start
    for factor in factors:
        before = None
        while best is not before and len(known) < trials:
            before = best
            for move, step in itertools.product(moves, (factor, 1 / factor)):
                trial = best | {name: best[name] * step for name in move}
                if remembered(trial) < (1 - _WORTHWHILE) * remembered(best):
                    best = trial
    return best
