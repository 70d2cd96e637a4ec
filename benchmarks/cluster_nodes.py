"""Two DDP nodes on the loopback address beside one process, at the same total batch size.

Arguments are passed on to the training, such as `trainer.max_epochs=5`.
"""

import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

from dswtorch.tracking import checkpoint

TRAIN = [sys.executable, Path(__file__).parents[1] / "train.py", *sys.argv[1:]]


def train(folder: Path, nodes: int) -> float:
    """The best validation error."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "GLOO_SOCKET_IFNAME": "lo"}
    processes = [
        subprocess.Popen(
            [*TRAIN, f"output_dir={folder}", f"trainer.num_nodes={nodes}"],
            env=os.environ | meeting | {"NODE_RANK": str(rank), "OMP_NUM_THREADS": "1"},
            stdout=subprocess.DEVNULL,
        )
        for rank in range(nodes)
    ]
    if any([process.wait() for process in processes]):  # noqa: C419  (waits for all)
        raise SystemExit("the training failed")
    return checkpoint.read(folder / "last.ckpt")["callbacks"]["KeepBestAndLast"]["best"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        one, two = (train(Path(scratch, str(nodes)), nodes) for nodes in (1, 2))
    print(f"validation RMSE: one process {one:.4f}, two nodes {two:.4f}: {two / one - 1:+.1%}")
