"""The floor by itself: a tracker that needs no training, for any model."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.table import Table, TableLike, as_table
from dswtorch.errors import InputError
from dswtorch.filters.gaussian import Track
from dswtorch.filters.safe import floor
from dswtorch.filters.safe.hindsight import smooth_bank
from dswtorch.tracking.adaptive import as_track, observed
from dswtorch.tracking.build import find_layout, parts_of
from dswtorch.tracking.tracker import Outcome, Tracker


class AdaptiveTracker(Tracker):
    def initial_state(self, batch: Batch) -> floor.Memory:
        return self.floor.start(observed(self.layout, batch), batch.dt)

    def run(
        self, batch: Batch, state: floor.Memory, weights_only: bool = False
    ) -> tuple[Outcome, floor.Memory]:
        streams = observed(self.layout, batch)
        found, _, _, state = self.floor(streams, batch.dt, self.control_of(batch), state)
        return Outcome(as_track(found, streams)), state

    def smoothed(self, batch: Batch) -> Track:
        streams, control = observed(self.layout, batch), self.control_of(batch)
        state = self.initial_state(batch)
        found, rhythm, bank, _ = self.floor(streams, batch.dt, control, state, record=True)
        belief = smooth_bank(self.floor.model, bank, found, rhythm, batch.dt, self.scan_backend)
        return as_track(found, streams, belief)


def adaptive(table: TableLike, /, **settings: Any) -> Tracker:
    """A tracker that needs no training, for tables with the columns of `table`.

    It is the floor from which a trained tracker departs: it estimates each stream's noise and the
    target's agility as it goes, refuses outliers, and keeps rival hypotheses.

    Args:
        table: A DataFrame, a `Table` or a path. Only its columns and its rate are used.
        settings: As for `train`, such as `model="ranges"` or `experiment="gnss"`. With no model
            named, the first built-in one that fits the columns is taken.
    """
    from dswtorch.settings import settings as composed  # Hydra is slow to load

    table = as_table(table)
    if any(key.lstrip("+").startswith(("model", "experiment")) for key in settings):
        return floor_of_config(composed("train", **settings), table)
    if (model := fitting_model([table])) is None:
        raise InputError(
            f"{table.source or table.name}: its columns fit none of the models "
            f"{', '.join(_models())}; name one to see what it lacks, or describe your own"
        )
    return floor_of_config(composed("train", model=model, **settings), table)


def _models() -> list[str]:
    from dswtorch.settings import CONFIG_DIR

    return sorted(file.stem for file in (CONFIG_DIR / "model").glob("*.yaml"))


def fitting_model(tables: Sequence[Table]) -> str | None:
    """The first built-in model for which `tables` have the columns."""
    from dswtorch.settings import settings as composed

    for model in _models():
        with suppress(InputError):
            find_layout(composed("train", model=model)["model"], tables, [])
            return model
    return None


def floor_of_config(config: Mapping[str, Any], columns: Table | Layout) -> Tracker:
    """For the settings of a training, which may be a checkpoint's."""
    layout = columns if isinstance(columns, Layout) else find_layout(config["model"], [columns], [])
    tracker = AdaptiveTracker(*parts_of(config, layout, trust_code=True))
    tracker.config = dict(config)
    return tracker.eval().requires_grad_(False)


def for_command(table: Table, model: str | None, trained: Tracker | None) -> Tracker:
    """What `tracker=adaptive` tracks with: the floor of a `trained` tracker, or of a `model`."""
    if trained is not None:
        if model is not None:
            raise InputError("give tracker.model= or checkpoint=, not both")
        return floor_of_config(trained.config, trained.layout)
    from dswtorch.settings import CONFIG_DIR

    if model is None:
        return adaptive(table)
    is_experiment = (CONFIG_DIR / "experiment" / f"{model}.yaml").is_file()
    return adaptive(table, **{"experiment" if is_experiment else "model": model})
