"""Reliability networks: from causal inputs to the numbers that steer the filter.

Each maps inputs (B, T, I) and a memory (B, memory_size), at first zeros, to outputs (B, T, O)
and the new memory. Outputs start at zero, which is the filter as configured.
"""

import torch
from torch import Tensor, nn


def silent_layer(inputs: int, outputs: int) -> nn.Linear:
    layer = nn.Linear(inputs, outputs)
    nn.init.zeros_(layer.weight)
    nn.init.zeros_(layer.bias)
    return layer


class Constant(nn.Module):
    """The same outputs at every step: for little data, or where a set's network does the work."""

    memory_size = 0

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.outputs = nn.Parameter(torch.zeros(outputs))

    def forward(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return 3 * self.outputs.expand(*inputs.shape[:2], -1), memory


class Logistic(nn.Module):
    """Linear in its inputs. Under a softmax of two streams it is the paper's Eq. 30."""

    memory_size = 0

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        self.head = silent_layer(inputs, outputs)

    def forward(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.head(inputs), memory


class MLP(nn.Module):
    """Two hidden layers, each step on its own."""

    memory_size = 0

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        first, second = nn.Linear(inputs, hidden), nn.Linear(hidden, hidden)
        self.layers = nn.Sequential(
            first, nn.SiLU(), second, nn.SiLU(), silent_layer(hidden, outputs)
        )

    def forward(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        return self.layers(inputs), memory


class _Recurrent(nn.Module):
    """A recurrent layer between two dense ones. The last also sees the present step directly."""

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(inputs, hidden), nn.SiLU())
        self.head = nn.Sequential(
            nn.Linear(2 * hidden, hidden), nn.SiLU(), silent_layer(hidden, outputs)
        )

    def recur(self, encoded: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """Over `encoded` (T, B, H)."""
        raise NotImplementedError

    def forward(self, inputs: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        encoded = self.encoder(inputs.transpose(0, 1).contiguous())
        recalled, memory = self.recur(encoded, memory)
        return self.head(torch.cat([encoded, recalled], -1)).transpose(0, 1), memory


class GRU(_Recurrent):
    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__(inputs, outputs, hidden)
        self.cell = nn.GRU(hidden, hidden)
        self.memory_size = hidden

    def recur(self, encoded: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if len(encoded) == 1:  # streaming: a tenth of the overhead, and it can be compiled
            last = torch.gru_cell(encoded[0], memory, *self.cell.parameters())
            return last[None], last
        recalled, last = self.cell(encoded, memory[None].contiguous())
        return recalled, last[0]


class LSTM(_Recurrent):
    """On a CPU torch has a fused kernel for this, and none for the GRU."""

    def __init__(self, inputs: int, outputs: int, hidden: int) -> None:
        super().__init__(inputs, outputs, hidden)
        self.cell = nn.LSTM(hidden, hidden)
        self.memory_size = 2 * hidden
        # Memories from 2 to 100 steps long from the start (Tallec and Ollivier, 2018).
        with torch.no_grad():
            write, forget = self.cell.get_parameter("bias_hh_l0").chunk(4)[:2]
            forget.uniform_(0, 4.6)
            write.copy_(-forget)

    def recur(self, encoded: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        if len(encoded) == 1:  # as in the GRU
            last = torch.lstm_cell(encoded[0], memory.chunk(2, -1), *self.cell.parameters())
            return last[0][None], torch.cat(last, -1)
        recalled, last = self.cell(encoded, [x.contiguous() for x in memory[None].chunk(2, -1)])
        return recalled, torch.cat(last, -1)[0]


NETWORKS: dict[str, type[nn.Module]] = {
    "constant": Constant,
    "logistic": Logistic,
    "mlp": MLP,
    "gru": GRU,
    "lstm": LSTM,
}
