"""The classical robust filters, as weight functions: heavy tails are a rule for the weights.

Both judge a stream by its normalised squared innovation (NIS), not by its bare residual. So a
filter that has rejected everything for a while grows unsure, and lets measurements back in.
"""

from typing import NamedTuple

from torch import Tensor

from dswtorch.filters.weighting import StepContext


class StudentT(NamedTuple):
    """λ = (ν + Dy) / (ν + NIS): the expected precision of Student-t noise with ν degrees."""

    degrees: float

    def __call__(self, context: StepContext) -> Tensor:
        sizes = context.nis.new_tensor([residual.shape[-1] for residual in context.residuals])
        return (self.degrees + sizes) / (self.degrees + context.nis)


class Huber(NamedTuple):
    """λ = min(1, k / √NIS): Gaussian within `threshold` k deviations, Laplace beyond."""

    threshold: float

    def __call__(self, context: StepContext) -> Tensor:
        return self.threshold / context.nis.sqrt().clamp_min(self.threshold)
