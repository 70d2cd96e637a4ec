"""What the one training loop trains: a `Task`, on the batches of its `Draws`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, ClassVar, cast

import numpy as np
import torch
from lightning import LightningDataModule, LightningModule
from torch import Tensor

from dswtorch.errors import DivergenceError, InputError
from dswtorch.tracking.checkpoint import FORMAT_VERSION
from dswtorch.training.loop.muon import Muon

_MOST_SKIPPED_IN_A_ROW = 10


class _Batches:
    """Batches by their number. Lightning would move a plain list's items about as one batch."""

    def __init__(self, get: Callable[[int], Any], count: int) -> None:
        self.get, self.count = get, count

    def __len__(self) -> int:
        return self.count

    def __iter__(self) -> Iterator[Any]:
        return map(self.get, range(self.count))


class Draws(LightningDataModule):
    """Random batches to train on, and fixed ones to validate on.

    A batch depends only on the seed and on its place in the run, so a resumed run meets the same.
    """

    trainer: Any

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self.config, self._loaded = config, False

    def load(self) -> None:
        """Read or make the data. This is called once, when all processes have met."""

    def draw(self, rng: np.random.Generator) -> Any:
        """One training batch. torch's global generator is seeded for this step too."""
        raise NotImplementedError

    def validation(self) -> Sequence[Any]:
        """The validation batches."""
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        if not self._loaded:
            self.load()
        self._loaded = True

    def train_dataloader(self) -> _Batches:
        return _Batches(self._next, self.config["batch"]["per_epoch"])

    def val_dataloader(self) -> _Batches:
        batches = self.validation()
        return _Batches(batches.__getitem__, len(batches))

    def _next(self, _: int) -> Any:
        # The trainer knows the step: a resumed run may enter an epoch in its middle.
        epoch = 0 if self.trainer.overfit_batches else self.trainer.current_epoch
        step = self.trainer.fit_loop.batch_idx + 1
        seeds = np.random.SeedSequence([self.config["seed"], epoch, step])
        torch.default_generator.manual_seed(int(seeds.spawn(1)[0].generate_state(1)[0]))
        return self.draw(np.random.default_rng(seeds))


class Task(LightningModule):
    """A model and what it minimises. The optimiser, clipping and skipping are common to all."""

    criterion: ClassVar[str] = "rmse"
    """The one of `scores` whose least mean chooses best.ckpt."""
    shares_batches: ClassVar[bool] = False
    """Whether several processes can train it, each drawing its own part of a batch."""

    def __init__(self, data: Draws) -> None:
        super().__init__()
        self.data, self.config = data, data.config
        self.skipped = self.skipped_in_a_row = 0
        self._totals: dict[str, Tensor] = {}

    def loss(self, batch: Any) -> Tensor:
        """The number to minimise."""
        raise NotImplementedError

    def scores(self, batch: Any) -> dict[str, Tensor]:
        """(N,) for the N items of a validation batch, by name. The means are logged as val/NAME."""
        raise NotImplementedError

    def stored(self) -> dict[str, Any]:
        """What best.ckpt holds, and last.ckpt too: tensors and plain values."""
        state = {name: tensor.cpu() for name, tensor in self.state_dict().items()}
        return {"format_version": FORMAT_VERSION, "state_dict": state}

    def parameter_groups(self) -> list[dict[str, Any]]:
        """The optimiser's groups. What a group does not set comes from `optimizer`."""
        return [{"params": list(self.parameters())}]

    def readings(self) -> dict[str, float]:
        """More numbers to log after each validation."""
        return {}

    def share(self, batch: Any) -> float:
        """This process's part of the whole batch, times the number of processes."""
        return 1.0

    @property
    def first_judged_epoch(self) -> int:
        """Patience does not run out before this epoch."""
        return 0

    def training_step(self, batch: Any) -> Tensor:
        # Ties every parameter to the loss: all processes must send gradients, even for a bad batch.
        nothing = torch.cat([parameter.flatten() for parameter in self.parameters()]).sum() * 0
        try:
            loss = self.loss(batch)
        except DivergenceError:
            return nothing * torch.nan
        if self._logs_this_step:
            self.log("train/loss", loss, prog_bar=True)
        return self.share(batch) * loss + nothing * loss.detach()

    @property
    def _logs_this_step(self) -> bool:
        """`log` is slow, and the loggers hear only some of the steps."""
        every = cast(Any, self.trainer).log_every_n_steps
        due = bool(every) and (self.global_step + 1) % every == 0
        return due or self.global_step == 0 or self.trainer.is_last_batch

    def configure_gradient_clipping(
        self, optimizer: Any, gradient_clip_val: Any = None, gradient_clip_algorithm: Any = None
    ) -> None:
        """Clip, or drop a gradient that is not finite. Every process sees the same one."""
        limit = self.config["optimizer"]["clip"] if gradient_clip_val is None else gradient_clip_val
        parameters = [
            parameter for group in optimizer.param_groups for parameter in group["params"]
        ]
        by_value = gradient_clip_algorithm == "value"
        norm = torch.nn.utils.clip_grad_norm_(
            parameters, limit if limit and not by_value else torch.inf
        )
        if not norm.isfinite():
            self._skip(optimizer)
            return
        if limit and by_value:
            torch.nn.utils.clip_grad_value_(parameters, limit)
        self.skipped_in_a_row = 0
        if self._logs_this_step:
            self.log("train/gradient_norm", norm)

    def _skip(self, optimizer: Any) -> None:
        if self._scaler is not None and self._scaler.get_scale() > 1:
            return  # an overflow in float16: the scaler leaves this step out, and scales less
        optimizer.zero_grad(set_to_none=True)
        self.skipped, self.skipped_in_a_row = self.skipped + 1, self.skipped_in_a_row + 1
        if (
            self.skipped_in_a_row >= _MOST_SKIPPED_IN_A_ROW
            or self.skipped > 20 + self.global_step / 4
        ):
            raise InputError(
                f"training stopped: the loss or its gradient was not finite in {self.skipped} of "
                f"{self.global_step + 1} batches. Lower optimizer.lr, or look for huge values "
                "in the tables and for NaN from a model of your own"
            )

    @property
    def _scaler(self) -> Any:
        return getattr(self.trainer.precision_plugin, "scaler", None)

    def on_validation_epoch_start(self) -> None:
        self._totals = {}

    def validation_step(self, batch: Any) -> None:
        for name, values in self.scores(batch).items():
            total = torch.stack([values.sum(), torch.ones_like(values).sum()]).float()
            self._totals[name] = self._totals.get(name, 0) + total

    def on_validation_epoch_end(self) -> None:
        # Sums, since processes may hold different numbers of sequences.
        totals = torch.stack(list(self._totals.values()))
        sums, counts = self.trainer.strategy.reduce(totals, reduce_op="sum").T
        means = dict(zip(self._totals, (sums / counts).tolist(), strict=True))
        # All processes hold the same values by now, so there is nothing left to reduce.
        self.log(f"val/{self.criterion}", means.pop(self.criterion), prog_bar=True, sync_dist=True)
        values = {f"val/{name}": mean for name, mean in means.items()} | self.readings()
        self.log_dict(values | {"train/skipped_batches": float(self.skipped)}, sync_dist=True)

    def configure_optimizers(self) -> Any:
        settings, groups = self.config["optimizer"], self.parameter_groups()
        common = {"lr": settings["lr"], "weight_decay": settings["weight_decay"]}
        adam = Muon if settings["name"] == "muon" else torch.optim.AdamW
        optimizer = (
            torch.optim.SGD(groups, **common)
            if settings["name"] == "sgd"
            # A fused one unscales float16's gradients itself, which is too late to clip them.
            else adam(groups, betas=(0.9, 0.98), fused=self._scaler is None, **common)
        )
        steps = max(self.trainer.estimated_stepping_batches, 1)
        if steps == float("inf"):
            raise InputError(
                "the learning rate falls towards the end of the training, so it needs one: "
                "set trainer.max_epochs or trainer.max_steps"
            )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer,
            lambda step: min(1, (step + 1) / (0.03 * steps), 1.5 * max(0, 1 - step / steps)),
        )
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]

    def on_train_start(self) -> None:
        """A run that was given more epochs comes back with the rate of its end, which is zero."""
        for config in self.trainer.lr_scheduler_configs:
            if isinstance(schedule := config.scheduler, torch.optim.lr_scheduler.LambdaLR):
                for group in schedule.optimizer.param_groups:
                    group["lr"] = group["initial_lr"] * schedule.lr_lambdas[0](schedule.last_epoch)

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        stored |= self.stored() | {"skipped": self.skipped}

    def on_load_checkpoint(self, stored: dict[str, Any]) -> None:
        self.skipped = stored["skipped"]
        stored.get("callbacks", {}).pop("Timer", None)  # each start has its own max_time
