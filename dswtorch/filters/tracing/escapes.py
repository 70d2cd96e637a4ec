"""Closes the ways by which numbers leave a tensor unseen by the tracer."""

from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree as pytree

from dswtorch.filters.tracing.expression import UntraceableError
from dswtorch.models.restated import Restating

_REFUSED = ("tolist", "numpy", "__array__", "__dlpack__", "data_ptr", "register_hook")
_FROM_LISTS = {torch.tensor: 0, torch.as_tensor: 0, torch.asarray: 0, Tensor.new_tensor: 1}


def _tracer_is_muted() -> bool:
    """As it is within `torch.Tensor([x])`."""
    return torch._C._dispatch_tls_is_dispatch_key_excluded(torch._C.DispatchKey.Python)


class NoEscape(Restating):
    """Also keeps any `refusal`, since the traced code may catch it and go on another way."""

    refusal: UntraceableError | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._call(func, types, args, kwargs)
        except UntraceableError as error:
            self.refusal = self.refusal or error
            raise

    def _call(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        name = getattr(func, "__name__", "")
        if name in _REFUSED:
            raise UntraceableError(f"it calls {name}")
        if name in ("__float__", "__index__") and _tracer_is_muted():
            raise UntraceableError("it copies a tensor's value into a new tensor")
        result = super().__torch_function__(func, types, args, kwargs)
        if func not in _FROM_LISTS:
            return result
        data = args[_FROM_LISTS[func] :][:1] or (kwargs.get("data", kwargs.get("obj")),)
        leaves = pytree.tree_leaves(data)
        if isinstance(data[0], Tensor) or not any(isinstance(leaf, Tensor) for leaf in leaves):
            return result
        # torch.tensor([[1, self.rate], [0, 1]]) has copied the value of the moment.
        parts = [torch.as_tensor(x, dtype=result.dtype, device=result.device) for x in leaves]
        return torch.cat([part.detach().flatten() for part in parts]).view_as(result)
