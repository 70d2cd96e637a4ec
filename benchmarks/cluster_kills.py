"""Kills a tiny training at random moments and resumes it, beside one that is left alone."""

import argparse
import multiprocessing
import random
import tempfile
import time
from pathlib import Path

import torch

import dswtorch as dsw
from dswtorch.cli.app import compose
from dswtorch.cli.train import plain_config
from dswtorch.tracking import checkpoint
from dswtorch.training.fit import fit

TINY = ["batch.per_epoch=2", "batch.size=4", "batch.window=40", "patience=1000", "resume=true"]
TINY += ["data.train=5", "data.val=2", "data.seconds=4.0"]
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(
    ["__main__", "torch._dynamo", "dswtorch.filters.kernels.cpu.launch"]
)


def start(config: dict, folder: Path):
    """A training process, once it is past its preparation, in which it writes nothing."""
    sign = folder / "config.yaml"
    before = sign.exists() and sign.stat().st_mtime_ns
    process = PROCESSES.Process(target=fit, args=(config, folder), kwargs={"quiet": True})
    process.start()
    while (sign.exists() and sign.stat().st_mtime_ns) == before:
        if not process.is_alive():
            raise SystemExit("the training ended before its next kill")
        time.sleep(0.005)
    return process


def finish(config: dict, folder: Path) -> float:
    """Seconds of training."""
    process, began = start(config, folder), time.perf_counter()
    process.join()
    if process.exitcode:
        raise SystemExit("the training failed")
    return time.perf_counter() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    kills = parser.parse_args().kills
    epochs = 8 * kills
    config = plain_config(compose("train", [*TINY, f"trainer.max_epochs={epochs}"]))
    random.seed(0)
    with tempfile.TemporaryDirectory() as scratch:
        whole, broken = Path(scratch, "whole"), Path(scratch, "broken")
        longest = finish(config, whole) / kills
        for kill in range(1, kills + 1):
            process = start(config, broken)
            time.sleep(random.uniform(0, longest))
            process.kill()
            process.join()
            left = sorted(broken.glob("[!.]*.ckpt"))
            for path in left:
                dsw.load(path)
            epoch = checkpoint.read(left[-1]).get("epoch") if left else None
            print(f"kill {kill:2}: {len(left)} checkpoints load; last epoch {epoch} of {epochs}")
        finish(config, broken)
        for name in ("best.ckpt", "last.ckpt"):
            results = [dsw.load(folder / name).state_dict() for folder in (whole, broken)]
            torch.testing.assert_close(*results, rtol=0, atol=0)
        drafts = len(list(broken.glob(".partial-*")))
        print(f"both end with the same parameters, bit for bit; {drafts} kills fell in a write")


if __name__ == "__main__":
    main()
