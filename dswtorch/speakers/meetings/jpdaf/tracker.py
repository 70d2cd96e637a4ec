"""From a scene to its tracks table."""

import pandas as pd

from dswtorch.multitarget.jpdaf import Weigher
from dswtorch.speakers.meetings.jpdaf.causal import CausalTracker
from dswtorch.speakers.meetings.jpdaf.columns import describe
from dswtorch.speakers.meetings.jpdaf.feeds import feeds_of
from dswtorch.speakers.meetings.jpdaf.reliability import choose_weights
from dswtorch.speakers.meetings.jpdaf.settings import Settings
from dswtorch.speakers.meetings.jpdaf.setup import set_up
from dswtorch.speakers.meetings.jpdaf.smoothing import Smoother
from dswtorch.speakers.meetings.scene import Scene
from dswtorch.speakers.meetings.tracks import tracks_table


def track_speakers(
    scene: Scene, settings: Settings | None = None, weigher: Weigher | None = None
) -> pd.DataFrame:
    """Track everybody in `scene` with the DSW-JPDAF. A `weigher` overrides `settings.weights`."""
    settings = settings or Settings()
    weights = weigher or choose_weights(settings.weights)
    if not (scene.views or scene.directions or scene.delays):
        return tracks_table([])
    times = scene.times
    if not (settings.smooth and len(times)):
        return CausalTracker(settings, scene.step, weigher).advance(scene, times)
    setup = set_up(scene, scene.step, settings.agility)
    feeds = feeds_of(scene, times, scene.step, setup.room)
    return describe(list(Smoother(setup, settings, weights, feeds, times).rows()), scene, setup)
