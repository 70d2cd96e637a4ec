"""The default training on gridroom, and `tracker.step`, beside those of an earlier commit (Linux).

python benchmarks/tracker_release.py [--commit e27221b] [--only step]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).parents[1]
DATA = Path(os.environ.get("DSWTORCH_DATA", ROOT.parent / "shared" / "data"))
STEP = """
import time, numpy, dswtorch
tracker, state, times = dswtorch.load(), None, []
for audio, video in numpy.random.default_rng(0).normal(10, [3, 0.3], (2000, 2)).tolist():
    row = {"audio.azimuth_deg": audio, "video.azimuth_deg": video, "audio.snr_db": 15.0}
    start = time.perf_counter()
    _, state = tracker.step(row, state, 1 / 15)
    times.append(time.perf_counter() - start)
print(numpy.median(times))
"""


def step_seconds(tree: Path) -> float:
    return float(subprocess.check_output([sys.executable, "-W", "ignore", "-c", STEP], cwd=tree))


def training(tree: Path, epochs: int | None = None) -> tuple[float, float]:
    """Seconds and peak GB of the whole command."""
    with tempfile.TemporaryDirectory() as run:
        command = [sys.executable, "train.py", "data=tables", f"output_dir='{run}'"]
        command += [f"data.path='{DATA.resolve() / 'gridroom'}'"]
        command += [f"trainer.max_epochs={epochs}", "batch.per_epoch=2"] if epochs else []
        start = time.perf_counter()
        process = subprocess.Popen(command, cwd=tree, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"{tree}: the training failed")
        return time.perf_counter() - start, usage.ru_maxrss / 2**20


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="e27221b")
    parser.add_argument("--only", choices=["step", "training"])
    chosen = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", chosen.commit], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        trees = Path(folder), ROOT
        if chosen.only != "training":
            then, now = (1e3 * step_seconds(tree) for tree in trees)
            print(
                f"tracker.step: {now:.3f} ms against {then:.3f} ms, {then / now:.1f} times as fast"
            )
        if chosen.only != "step":
            for tree in trees:
                training(tree, epochs=1)  # fills the kernel cache
            (then, then_memory), (now, memory) = map(training, trees)
            print(f"training: {now:.0f} s against {then:.0f} s, {now / then:.2f} of the time")
            print(f"its memory: {memory:.2f} GB against {then_memory:.2f} GB")


if __name__ == "__main__":
    main()
