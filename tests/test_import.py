import os
import subprocess
import sys

import pytest

FORKED = """
import os, signal, torch
torch.set_num_threads(2)
import dswtorch
if os.fork() == 0:
    signal.alarm(60)
    dswtorch.load()
    os._exit(0)
assert os.wait()[1] == 0, "the forked process hung or failed"
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_process_forked_after_the_import_can_work():
    subprocess.run([sys.executable, "-c", FORKED], check=True)


def test_the_import_stays_light():
    heavy = "lightning", "hydra", "cv2", "matplotlib", "numba", "dswtorch.speakers"
    code = f"import sys, dswtorch; assert not sys.modules.keys() & {heavy}; print(dir(dswtorch))"
    assert "'train'" in subprocess.check_output([sys.executable, "-c", code], text=True)
