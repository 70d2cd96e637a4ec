"""Everybody's track as it is known at each step: one filter over all streams."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from dswtorch.multitarget.identity import Roster
from dswtorch.multitarget.jpdaf import Weigher
from dswtorch.multitarget.sensing import Weights
from dswtorch.speakers.geometry.rig import Rig
from dswtorch.speakers.meetings.jpdaf.columns import Rows, describe
from dswtorch.speakers.meetings.jpdaf.feeds import Feed, feeds_of, sign
from dswtorch.speakers.meetings.jpdaf.reliability import choose_weights
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.setup import COASTING, Setup, set_up
from dswtorch.speakers.meetings.scene import Directions, Scene

_STANDING = (-0.3, 0.6)  # seconds: the limits of the merit that a track carries along


class CausalTracker:
    """Takes a recording's steps, `step` seconds apart, in portions of any length.

    The rows are the same however it is cut, and the memory does not grow.
    """

    def __init__(self, settings: Settings, step: float, weigher: Weigher | None = None) -> None:
        self._settings, self._step = settings, step
        self._weights = weigher or choose_weights(settings.weights)
        self._follower: _Follower | None = None

    def advance(self, scene: Scene, times: np.ndarray) -> pd.DataFrame:
        """The rows of the next steps `times` (T,). `scene` holds just their measurements."""
        if self._follower is None:
            setup = set_up(scene, self._step, self._settings.agility)
            self._follower = _Follower(setup, self._settings, self._weights)
        setup = self._follower.setup
        feeds = feeds_of(scene, times, self._step, setup.room) if len(times) else []
        return describe(list(self._follower.rows(feeds, times)), scene, setup)

    def warm_up(self) -> None:
        """Load or compile the machine code now, so that no row waits for it."""
        times = np.arange(3) * self._step
        heard = Directions(np.zeros(3), times, 0 * times, 1 + 0 * times, stepwise=True)
        CausalTracker(self._settings, self._step).advance(Scene(Rig(), {"audio": heard}), times)


class _Follower:
    def __init__(self, setup: Setup, settings: Settings, weights: Weights) -> None:
        self.setup, self._patience, self._done = setup, settings.patience_s, 0
        self._population = setup.population(weights, settings.confirm_s, slice(None))
        self._standing: dict[int, np.ndarray] = {}  # by label: its summed merit in each stream
        self._roster = Roster(setup.odds, setup.steps(COASTING), setup.pause)

    def rows(self, feeds: Sequence[Feed], times: np.ndarray) -> Iterator[Rows]:
        cameras, dt = self.setup.cameras, self.setup.modes.dt
        coasting = COASTING + 1e-6
        for step, time in enumerate(times):
            now = self._population.step([feed.scans.at(step) for feed in feeds])
            numbers = self._roster.call(self._done, now, sign(feeds, dt, step, now))
            self._done += 1
            # Somebody at rest is still there in a pause; somebody who walks is soon elsewhere.
            patience = np.where(now.moving < 0.05, self._patience, min(coasting, self._patience))
            shown = (numbers > 0) & (now.unsensed.min(1) <= patience)
            self._standing = {one: self._standing.get(one, 0 * now.merit[0]) for one in now.label}
            for index in np.flatnonzero(now.unsensed.min(1) <= self._patience):
                standing = self._standing[now.label[index]]
                standing[:] = np.clip(standing + now.merit[index] * dt, *_STANDING)
                shown[index] &= (
                    standing.max() > 0 or now.unsensed[index, :cameras].min(initial=1) < 1
                )
            in_sight = now.unsensed[:, :cameras] <= coasting
            parts = np.full(len(numbers), time), numbers, now.mean, now.covariance
            yield Rows._make(part[shown] for part in (*parts, now.activity, now.weights, in_sight))
