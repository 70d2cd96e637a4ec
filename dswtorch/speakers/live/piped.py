"""`track` on sound from a pipe: each row is written as soon as it is known."""

import io
import math
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from dswtorch.data.writing import as_csv, write_frame
from dswtorch.errors import InputError
from dswtorch.speakers import request as requests
from dswtorch.speakers.live.tracker import LiveTracker, check_causal
from dswtorch.speakers.media.frames import Frame
from dswtorch.speakers.media.pipe import SoundPipe
from dswtorch.speakers.media.recording import open_video
from dswtorch.speakers.media.resampling import RATE
from dswtorch.speakers.request import Request
from dswtorch.speakers.single.measuring import LOOK_AHEAD

Sink = Callable[[pd.DataFrame], None]


def run_piped(request: Request, also: Sink) -> None:
    """Track until the sound ends or Ctrl-C is pressed. `also` gets every piece of the track."""
    requests.check(request)
    check_causal(request)
    for key in ("overlay", "voices_dir", "rttm_file"):
        if request[key] is not None:
            raise InputError(
                f"{key}= needs the whole recording, so it cannot take sound from a pipe"
            )
    rig, fps, camera = requests.rig_of(request), None, None
    rig.check_hears()
    video = None
    if request["video"] is not None:
        video, fitted = open_video(request["video"], rig)
        named, fps, camera = rig.camera(video.path), video.fps, fitted
        cameras = {label: fitted if one is named else one for label, one in rig.cameras.items()}
        rig = replace(rig, cameras=cameras)
    audio = request["audio"]
    name = "standard input" if requests.is_standard(audio) else str(audio)
    if requests.is_standard(audio) and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("audio=- reads a pipe, as in `arecord ... | dswtorch track audio=- ...`")
    live = LiveTracker._of(request, rig, RATE, fps, camera, name)
    with ExitStack() as stack:
        is_named = not requests.is_standard(audio)
        stream = stack.enter_context(Path(audio).open("rb")) if is_named else sys.stdin.buffer
        pipe = SoundPipe(cast(io.BufferedIOBase, stream), requests.stated_of(request), name)
        rig.microphone_channels(pipe.pcm.channels, name)
        live._retune(pipe.pcm.rate)
        write = stack.enter_context(_writer(request["output"]))
        if requests.is_standard(request["output"]):  # the columns' names tell a reader: ready
            write(live.hear(np.empty((0, pipe.pcm.channels))))
        start = camera.start_time if camera else 0.0
        frames = video.frames(live._follower.colour) if video else iter(())
        for rows in _play(pipe, frames, start, live, stack.enter_context(_gentle_interrupt())):
            write(rows)
            also(rows)


def _play(
    pipe: SoundPipe, frames: Iterator[Frame], start: float, live: LiveTracker, stop: threading.Event
) -> Iterator[pd.DataFrame]:
    """Each block after the pictures that it spans, of a video that begins at `start`."""
    heard, seen = 0, -math.inf
    for block in pipe:
        heard += block.shape[1]
        while seen < heard / pipe.pcm.rate + LOOK_AHEAD and (frame := next(frames, None)):
            seen = frame.time
            yield live.see(frame.picture, frame.time - start)
        yield live.hear(block.T)
        if stop.is_set():
            break
    if not heard:
        raise InputError(f"{pipe.name}: is empty (no samples)")
    while not stop.is_set() and (frame := next(frames, None)):
        yield live.see(frame.picture, frame.time - start)
    yield live.finish()


@contextmanager
def _gentle_interrupt() -> Iterator[threading.Event]:
    """Ctrl-C is how a recorder is stopped, so the first only sets the event."""
    stop = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield stop
        return

    def handle(*_: Any) -> None:
        stop.set()
        signal.signal(signal.SIGINT, before)

    before = signal.signal(signal.SIGINT, handle)
    try:
        yield stop
    finally:
        signal.signal(signal.SIGINT, before)


@contextmanager
def _writer(output: str | Path | None) -> Iterator[Sink]:
    """Text grows row by row. Other formats are written at the end, also after a failure."""
    if output is None:
        yield lambda rows: None
        return
    suffix = Path(output).suffix.lower()
    if suffix in (".parquet", ".xlsx"):
        pieces: list[pd.DataFrame] = []
        try:
            yield lambda rows: pieces.append(rows) if len(rows) or not pieces else None
        finally:
            if pieces:
                write_frame(pd.concat(pieces, ignore_index=True), output)
        return
    with ExitStack() as stack:
        file = None

        def write(rows: pd.DataFrame) -> None:
            nonlocal file
            is_first = file is None
            if file is None and requests.is_standard(output):
                file = sys.stdout
            elif file is None:  # only now, so that a failed start replaces nothing
                Path(output).parent.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(Path(output).open("w", encoding="utf-8", newline=""))
            if is_first or len(rows):
                file.write(as_csv(rows, is_first, "\t" if suffix == ".tsv" else ","))
                file.flush()

        yield write
