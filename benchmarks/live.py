"""`dswtorch track audio=- output=-` on a real recording: its delay and its memory (Linux).

The delay of a row is from when the sound of its time was written to the pipe, at the pace of a
recorder, until the row is read. For memory, the recording is repeated as fast as it is taken.
"""

import argparse
import fcntl
import io
import os
import struct
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile

from dswtorch import speakers

DATA = Path(os.environ.get("DSWTORCH_DATA", Path(__file__).parents[2] / "shared" / "data"))
FOLDER = DATA / "aira" / "2source"
BLOCK, HURRIED_BLOCK = 0.02, 4.0  # seconds
PROGRAM = [sys.executable, "-c", "from dswtorch.cli.main import main; main()", "track"]


def run(tracker: str, seconds: float, paced: bool) -> tuple[list[bytes], np.ndarray, float, float]:
    """The lines if `paced`, when each came, the peak megabytes, and the CPU-seconds."""
    samples, rate = soundfile.read(FOLDER / "audio.flac", dtype="int16")
    width, size = 2 * samples.shape[1], round((BLOCK if paced else HURRIED_BLOCK) * rate)
    form = struct.pack("<IHHIIHH", 16, 1, samples.shape[1], rate, rate * width, width, 16)
    settings = ["audio=-", "output=-", f"rig={FOLDER / 'rig.yaml'}", f"tracker={tracker}"]
    process = subprocess.Popen([*PROGRAM, *settings], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    fcntl.fcntl(process.stdin, fcntl.F_SETPIPE_SZ, 2**20)
    process.stdin.write(b"RIFF\xff\xff\xff\xffWAVEfmt " + form + b"data\xff\xff\xff\xff")
    process.stdin.flush()
    lines, arrivals = [process.stdout.readline()], []  # the names come once it is ready
    start, before = time.perf_counter(), cpu_seconds(process.pid)

    def read() -> None:
        for line in process.stdout:
            if paced:
                arrivals.append(time.perf_counter() - start)
                lines.append(line)

    reader = threading.Thread(target=read)
    reader.start()
    for at in range(0, round(seconds * rate), size):
        if paced:
            time.sleep(max(start + (at + size) / rate - time.perf_counter(), 0))
        process.stdin.write(samples.take(np.arange(at, at + size), axis=0, mode="wrap").tobytes())
        process.stdin.flush()
    status, used = Path(f"/proc/{process.pid}/status").read_text(), cpu_seconds(process.pid)
    process.stdin.close()
    reader.join()
    assert process.wait() == 0
    return (
        lines,
        np.array(arrivals),
        int(status.split("VmHWM:")[1].split()[0]) / 1024,
        used - before,
    )


def cpu_seconds(process: int) -> float:
    ticks = Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[11:13]
    return sum(map(int, ticks)) / os.sysconf("SC_CLK_TCK")


def measure_delay(tracker: str, seconds: int = 30) -> None:
    lines, arrivals, _, used = run(tracker, seconds, paced=True)
    rows = pd.read_csv(io.BytesIO(b"".join(lines)))
    delay = arrivals - rows["time"].to_numpy()
    samples, rate = soundfile.read(FOLDER / "audio.flac")
    causal = {"name": tracker, "smooth": False}
    whole = speakers.track((samples[: seconds * rate], rate), None, FOLDER / "rig.yaml", causal)
    assert rows["time"].equals(whole["time"])
    apart = ((rows["azimuth_deg"] - whole["azimuth_deg"] + 180) % 360 - 180).abs().max()
    print(
        f"{tracker}: {len(rows)} rows, at most {apart:.4f}° from the file's; delay median "
        f"{np.median(delay):.3f} s, most {delay.max():.3f} s; {used / seconds:.0%} of a core"
    )


def measure_memory(tracker: str, lengths: list[int]) -> None:
    peaks = []
    for minutes in lengths:
        _, _, peak, used = run(tracker, 60 * minutes, paced=False)
        peaks.append(peak)
        print(
            f"  {minutes} min: {peak:.0f} MB ({peak / peaks[0]:.3f} times the first), "
            f"{60 * minutes / used:.0f} times real time"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trackers", nargs="+", default=["dsw", "jpdaf"])
    parser.add_argument("--minutes", type=int, nargs="*", default=[1, 60])
    arguments = parser.parse_args()
    for name in arguments.trackers:
        measure_delay(name)
        measure_memory(name, arguments.minutes)
