"""Long work in parts that run in parallel, and that a stopped command need not repeat."""

import contextlib
import hashlib
import json
import shutil
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import joblib
import numpy as np
from tqdm import tqdm

from dswtorch.data.table import Table
from dswtorch.errors import InputError
from dswtorch.evaluation.results import Results
from dswtorch.files import atomic_path, refuse_existing

Job = Callable[[Path], Results]  # it gets a folder of its own, and the same one after a stop

_SETTINGS = "settings.json"
_TABLES = "the tables"
_RUNS = "runs"
_RESULT = "results.pt"


def claim_folder(
    folder: Path,
    settings: Mapping[str, Any],
    tables: Sequence[Table],
    overwrite: bool,
    outputs: Sequence[str],
) -> None:
    """Make sure that any runs in `folder` came from these settings and these tables.

    `outputs` names the files that the command will write there at its end.
    """
    digest = hashlib.sha256()
    for table in tables:
        for name in table.column_names:
            label = f"{table.name} {name}".encode(errors="replace")
            digest.update(label + np.asarray(table.column(name)).tobytes())
    plan = {**settings, _TABLES: digest.hexdigest()}
    wanted = json.loads(json.dumps(plan, default=lambda callback: type(callback).__name__))
    found = _claimed_for(folder)
    if found is None:
        for name in outputs:
            refuse_existing(folder / name, overwrite)
    elif overwrite:
        shutil.rmtree(folder / _RUNS, ignore_errors=True)
    elif changed := [key for key in found | wanted if found.get(key) != wanted.get(key)]:
        raise InputError(
            f"{folder}: holds runs that differ in {', '.join(changed)}; choose another "
            "output_dir, or pass overwrite=true to start again"
        )
    with atomic_path(folder / _SETTINGS) as draft:
        draft.write_text(json.dumps(wanted, indent=2), encoding="utf-8")


def _claimed_for(folder: Path) -> dict[str, Any] | None:
    """The settings of the runs in `folder`, or None if it is free. Others' files are refused."""
    with contextlib.suppress(OSError, ValueError):
        found = json.loads((folder / _SETTINGS).read_text(encoding="utf-8"))
        if isinstance(found, dict) and _TABLES in found:
            return found
    for path in (folder / _SETTINGS, folder / _RUNS):
        if path.exists():
            raise InputError(f"{path}: was not made by this command; choose another output_dir")
    return None


def run_jobs(folder: Path, jobs: Mapping[str, Job], workers: int) -> dict[str, Results]:
    """Run the jobs that have no saved result yet, `workers` at a time, and load all results."""
    places = {name: folder / _RUNS / name for name in jobs}
    waiting = [name for name in jobs if not (places[name] / _RESULT).exists()]
    parallel = joblib.Parallel(max(1, min(workers, len(waiting))), return_as="generator_unordered")
    with tqdm(total=len(jobs), initial=len(jobs) - len(waiting), unit="run") as progress:
        for said in parallel(joblib.delayed(_finish)(jobs[name], places[name]) for name in waiting):
            for message, category in said:
                warnings.warn(message, category, stacklevel=2)
            progress.update()
    return {name: Results.load(place / _RESULT) for name, place in places.items()}


def _finish(job: Job, place: Path) -> list[tuple[str, type[Warning]]]:
    """Run `job`, and give its warnings: this may be another process, which nobody hears."""
    with warnings.catch_warnings(record=True) as said:
        job(place).save(place / _RESULT)
    return [(str(warning.message), warning.category) for warning in said]
