"""One speaker, live: each row that the front end settles is one step of the tracker."""

import math
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

from dswtorch.data.table import Table
from dswtorch.errors import InputWarning
from dswtorch.filters.gaussian import Track
from dswtorch.speakers.single.measuring import NOTHING, Measurer
from dswtorch.tracking.frame import NO_IDEA_DEG, as_frame
from dswtorch.tracking.tracker import Streaming, Tracker


class LiveSpeaker:
    """A `Measurer` whose `rows` are those of the track. They come about `step` seconds apart."""

    def __init__(
        self, measurer: Measurer, choose: Callable[[Table], Tracker], step: float, name: str
    ) -> None:
        self.see, self.hear, self.end_sound = measurer.see, measurer.hear, measurer.end_sound
        self._measurer, self._name, self.colour = measurer, name, measurer.colour
        columns = measurer.rows().columns
        self._tracker = choose(Table(name, dict.fromkeys(columns, np.array([0, step]))))
        # A step of its own compiles the tracker before any sound waits, and gives the columns.
        self._no_rows = self._frame([self._tracker.step({})[0]], np.zeros(1))[:0]
        self._state: Streaming | None = None
        self.settled = -math.inf  # the time of the last step
        self._sources = set(NOTHING) & set(columns)
        self._awaited = set(self._sources)  # the azimuths that never came so far

    def rows(self, last: bool) -> pd.DataFrame:
        columns = self._measurer.rows(last).columns
        read = [name for name in self._tracker.layout.input_columns if name in columns]
        steps, uninformed = [], 0
        for index, time in enumerate(columns["time"].tolist()):
            row = {name: float(columns[name][index]) for name in read}
            dt = None if self._state is None else time - self.settled
            step, self._state = self._tracker.step(row, self._state, dt)
            steps.append(step)
            self.settled = time
            self._awaited -= {name for name in self._awaited if np.isfinite(columns[name][index])}
            uninformed += (self._sources - self._awaited).isdisjoint(read)
        for name in sorted(self._awaited) if last else ():
            warnings.warn(f"{self._name}: {NOTHING[name]}", InputWarning, stacklevel=2)
        if not steps:
            return self._no_rows.copy()
        rows = self._frame(steps, columns["time"])
        if uninformed:
            rows.loc[: uninformed - 1, rows.columns.str.endswith("_std_deg")] = NO_IDEA_DEG
        return rows

    def _frame(self, steps: list[Track], times: np.ndarray) -> pd.DataFrame:
        layout = self._tracker.layout
        measured = Table(self._name, dict.fromkeys(("time", *layout.measured_columns), times))
        return as_frame(Track.join(steps), layout, measured, self._tracker.ekf.motion)
