import torch
from torch.testing import assert_close

from dswtorch.training.loop.muon import Muon


def test_matrices_move_as_under_torchs_muon_and_the_rest_as_under_adamw():
    ours, theirs = ([torch.full(shape, 0.1) for shape in ((48, 20), (5, 20), (20,))] for _ in "ab")
    common = {"lr": 0.01, "weight_decay": 0.1}
    optimizers = [
        Muon(ours, **common),
        torch.optim.Muon(theirs[:1], momentum=0.92, adjust_lr_fn="match_rms_adamw", **common),
        torch.optim.AdamW(theirs[1:], **common),
    ]
    for _ in range(4):
        for one, twin in zip(ours, theirs, strict=True):
            one.grad = torch.randn_like(one)
            twin.grad = one.grad.clone()
        for optimizer in optimizers:
            optimizer.step()
        optimizers[0].load_state_dict(optimizers[0].state_dict())
    assert (ours[0] - 0.1).abs().mean() > 3e-3
    assert_close(ours[0], theirs[0], atol=5e-4, rtol=0)  # torch works in bfloat16
    assert_close(ours[1:], theirs[1:])
