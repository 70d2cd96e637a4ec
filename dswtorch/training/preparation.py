"""From tables to an untrained tracker and this process's share of the data."""

import pkgutil
from collections.abc import Mapping, Sequence
from itertools import count
from typing import Any, NamedTuple, TypeVar

import torch
from torch import distributed

from dswtorch.data.batch import Batch, Layout
from dswtorch.data.splits import Source
from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.tracking.build import build_tracker, find_layout
from dswtorch.tracking.safe import SafeTracker
from dswtorch.tracking.tracker import Tracker
from dswtorch.tracking.tuning import baseline_arguments, run_baseline, tune_baselines
from dswtorch.tracking.untrained import fitting_model
from dswtorch.training.augmentation import Augmentation, augment, usual_offsets
from dswtorch.training.log_augmentation import LogAugmentation, augment_log
from dswtorch.training.objectives import sequence_rmse
from dswtorch.weights.oracles import dirichlet_oracle

_BATCH_CELLS = 200_000  # sequences times steps in one batch, which bounds the memory
_SAMPLE_SEQUENCES, _SAMPLE_STEPS = 96, 3000  # enough to take scales and tune constants on
_LEAST_DRAWS = 15  # of changes to logs, so that a few logs too show the range that training meets

Item = TypeVar("Item")


class Prepared(NamedTuple):
    tracker: Tracker
    train: dict[int, Batch]
    """This process's sequences, by their number among all."""
    lengths: dict[int, int]
    """The steps of every process's sequences, in order."""
    val: list[Batch]
    references: dict[str, float]
    """The validation error of the EKF, the oracle and the floor, in degrees or the truth's unit."""
    offsets: torch.Tensor
    """The streams' `usual_offsets` in the training tables."""


def _from_all(value: Item) -> list[Item]:
    """Every process's `value`."""
    if not distributed.is_initialized():
        return [value]
    gathered: list[Any] = [None] * distributed.get_world_size()
    distributed.all_gather_object(gathered, value)
    return gathered


def _joined(own: dict[int, Item]) -> dict[int, Item]:
    """Every process's entries, in order."""
    entries = {number: value for part in _from_all(own) for number, value in part.items()}
    return {number: entries[number] for number in sorted(entries)}


def _share(sources: Sequence[Source], rank: int, processes: int) -> list[Table]:
    """Each process reads its own tables only. Too few to go round are read by several."""
    return [source() for source in sources[rank % len(sources) :: processes]]


def _check_truth(layout: Layout, tables: Sequence[Table]) -> None:
    for table in tables:
        for name in layout.truth_columns:
            if name not in table.columns or torch.tensor(table.columns[name]).isnan().all():
                raise InputError(
                    f"{table.source or table.name}: training needs the truth, and the column "
                    f"'{name}' is missing or empty; objective=unsupervised needs none"
                )


def _sequences(layout: Layout, tables: Sequence[Table]) -> list[Batch]:
    layout.check(tables)
    return [layout.sequence(table) for table in tables]


def in_batches(sequences: Sequence[Batch]) -> list[Batch]:
    """Whole `sequences`, side by side with those of like length."""
    batches, waiting = [], sorted(sequences, key=lambda sequence: -sequence.dt.shape[1])
    while waiting:
        fitting = max(1, _BATCH_CELLS // waiting[0].dt.shape[1])
        batches.append(Batch.join(waiting[:fitting]))
        waiting = waiting[fitting:]
    return batches


@torch.no_grad()
def _fit_scales(tracker: Tracker, sample: Batch, config: Mapping[str, Any]) -> None:
    layout = tracker.layout
    tracker.features.fit(sample.measured, sample.features)
    if isinstance(tracker, SafeTracker):
        track = tracker.adaptive(sample)
        tracker.fit_sets(sample)
        scales = tracker.features.unit, tracker.features.spread
        shown = [sample]
        if (chances := config["augmentation"]) and not layout.is_log:
            generator = torch.Generator().manual_seed(0)
            # Windows with no reliability columns stay strange: they teach how to doubt the floor.
            kept = Augmentation(**chances | {"drop_features": 0.0})
            offsets = usual_offsets(sample, layout)
            shown.append(augment(sample, layout, scales, offsets, kept, generator))
        if layout.is_log:
            changes = LogAugmentation(**config["log_augmentation"])
            generator = torch.Generator().manual_seed(0)
            draws = range(1 + _LEAST_DRAWS // len(sample.dt))
            shown += [augment_log(sample, layout, changes, generator) for _ in draws]
        tracker.fit_familiarity(shown)
    else:
        track = tracker.configured_filter()(**tracker.filter_arguments(sample))
    squares = layout.error(track.mean, sample.truth).square().sum(-1)
    usual = 2 * squares[squares > 0].median().nan_to_num(1.0)
    tracker.usual_variance[: len(layout.target)] = usual


@torch.no_grad()
def _reference_errors(
    tracker: Tracker, val: Sequence[Batch], alpha: float
) -> dict[str, list[float]]:
    errors: dict[str, list[float]] = {"ekf": [], "oracle": [], "adaptive": []}
    for batch in in_batches(val):
        errors["adaptive"] += sequence_rmse(tracker.layout, tracker.adaptive(batch), batch).tolist()
        if tracker.layout.is_log:  # the oracle needs a truth of the whole state
            track = run_baseline(tracker, baseline_arguments(tracker, batch), {})
            errors["ekf"] += sequence_rmse(tracker.layout, track, batch).tolist()
            continue
        oracle = dirichlet_oracle(tracker.log_likelihoods(batch), alpha)
        for name, weights in (("ekf", None), ("oracle", oracle)):
            track = tracker.configured_filter()(weights=weights, **tracker.filter_arguments(batch))
            errors[name] += sequence_rmse(tracker.layout, track, batch).tolist()
    return errors


def _layout(config: Mapping[str, Any], tables: Sequence[Table]) -> Layout:
    try:
        return find_layout(config["model"], tables, config["features"])
    except InputError as error:
        if not config["features"] and (model := fitting_model(tables)):
            raise InputError(f"{error}. These columns suit model={model}") from None
        raise


def prepare(
    config: Mapping[str, Any],
    train_sources: Sequence[Source],
    val_sources: Sequence[Source],
    rank: int,
    processes: int,
) -> Prepared:
    """Every process gets the same tracker. Its baselines are tuned on the first one's tables."""
    train, val = (_share(sources, rank, processes) for sources in (train_sources, val_sources))
    if hook := config["objective"]["prepare"]:
        train, val = pkgutil.resolve_name(hook)(config, train, val)
    heads = [table.between(0, 50) for table in train]
    heads = [head for own in _from_all(heads) for head in own]
    layout = _layout(config, heads)
    _check_truth(layout, [*train, *val])
    train_sequences, val_sequences = _sequences(layout, train), _sequences(layout, val)
    if rank >= len(val_sources):  # another process scores this one
        val_sequences = [one._replace(truth=one.truth * torch.nan) for one in val_sequences]

    own = dict(zip(count(rank % len(train_sources), processes), train_sequences, strict=False))
    lengths = _joined({number: sequence.dt.shape[1] for number, sequence in own.items()})

    torch.manual_seed(config["seed"])
    tracker = build_tracker(config, layout, trust_code=True)
    chosen = torch.tensor(list(lengths))[torch.randperm(len(lengths))[:_SAMPLE_SEQUENCES]].tolist()
    # Joining copies, so that no more than the sample is sent.
    pieces = _joined(
        {i: Batch.join([own[i].between(0, _SAMPLE_STEPS)]) for i in own.keys() & chosen}
    )
    sample = Batch.join(list(pieces.values()))
    if rank == 0:
        if all(one.measured.isnan().all() for one in layout.readings(sample).values()):
            raise InputError(f"{train[0].source}: the training tables hold no measurement")
        _fit_scales(tracker, sample, config)
        tracker.baselines = tune_baselines(tracker, train_sequences)
    state, tracker.baselines = _from_all((tracker.state_dict(), tracker.baselines))[0]
    tracker.load_state_dict(state)

    errors = _from_all(_reference_errors(tracker, val_sequences, config["objective"]["alpha"]))
    scores = {name: [error for own in errors for error in own[name]] for name in errors[0]}
    if not scores["ekf"]:
        raise InputError(f"{val[0].source}: the validation tables have no truth past their start")
    references = {
        name: layout.unit * sum(values) / len(values) for name, values in scores.items() if values
    }
    return Prepared(tracker, own, lengths, val_sequences, references, usual_offsets(sample, layout))
