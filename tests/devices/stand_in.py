"""A stand-in for a GPU. Its tensors say that they are on `meta`, and hold real values.

Like a GPU it refuses to mix with the CPU's tensors, and to become NumPy arrays. It also counts the
operations at which the CPU would have to wait for it.
"""

import copy
from contextlib import contextmanager

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

DEVICE, CPU = torch.device("meta"), torch.device("cpu")
aten = torch.ops.aten
COPIES = (aten.copy_.default, aten._to_copy.default)
INDEXING = (aten.index.Tensor, aten.index_put_.default, aten.index_put.default)
READS = (aten._local_scalar_dense.default, aten.nonzero.default, aten.equal.default)
FROM_DATA = (torch.tensor, torch.as_tensor, Tensor.new_tensor)


class OnDevice(Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        self = Tensor._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
        )
        self.held = held
        return self

    @classmethod
    def __torch_dispatch__(cls, function, types, arguments=(), options=None):
        return Operations().__torch_dispatch__(function, types, arguments, options)

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __format__(self, form):
        return format(self.cpu(), form)

    def __reduce_ex__(self, protocol):
        return self.held.__reduce_ex__(protocol)

    def __deepcopy__(self, memo):
        twin = self.detach().clone().requires_grad_(self.requires_grad)
        twin.__dict__ |= copy.deepcopy({k: v for k, v in vars(self).items() if k != "held"}, memo)
        return twin

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self):
        raise TypeError("a device's tensor must be copied to the CPU before NumPy can have it")


class Operations(TorchDispatchMode):
    waits = 0

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, Tensor)]
        from_device = any(isinstance(x, OnDevice) for x in tensors)
        to_device = options["device"] == DEVICE if options.get("device") else from_device
        if not from_device and not to_device:
            return function(*arguments, **options)
        self._refuse_mixing(function, arguments, tensors)
        if function is aten.copy_.default:
            to_device = isinstance(arguments[0], OnDevice)
        masks = function in INDEXING and any(x.dtype == torch.bool for x in tensors[1:])
        self.waits += from_device and (function in READS or masks or not to_device)
        if to_device and "device" in options:
            options["device"] = CPU
        inner = tree_map(lambda x: getattr(x, "held", x), (arguments, options))
        result = function(*inner[0], **inner[1])
        if not to_device:
            return result
        result = tree_map(lambda x: OnDevice(x) if isinstance(x, Tensor) else x, result)
        return return_and_correct_aliasing(function, arguments, options, result)

    @staticmethod
    def _refuse_mixing(function, arguments, tensors):
        """As with CUDA, the CPU may supply single numbers and indices."""
        if function in INDEXING and isinstance(arguments[0], OnDevice):
            tensors = [x for x in arguments[2:] if isinstance(x, Tensor)]
        elif function in COPIES or "like" in function.__name__ or "new_" in function.__name__:
            return
        if any(not isinstance(x, OnDevice) and (x.dim() or x.is_meta) for x in tensors):
            raise RuntimeError(f"{function} got tensors on two devices")


class Constructors(TorchFunctionMode):
    """PyTorch drops the values of a list that goes to `meta`, so those take a way by the CPU."""

    def __torch_function__(self, function, types, arguments=(), options=None):
        options = dict(options or {})
        here = bool(arguments) and isinstance(arguments[0], OnDevice)
        wanted = str(options.get("device", DEVICE if here else CPU)) == "meta"
        if function in FROM_DATA and wanted and not isinstance(arguments[-1], Tensor):
            return function(*arguments, **options | {"device": CPU}).to(DEVICE)
        if here and function in (Tensor.__getitem__, Tensor.__setitem__):
            target, index, *value = arguments
            parts = index if isinstance(index, tuple) else (index,)
            index = tuple(torch.tensor(x) if isinstance(x, list) else x for x in parts)
            value = [x if isinstance(x, Tensor) else target.new_full((), x) for x in value]
            arguments = (target, index, *value)
        return function(*arguments, **options)


@contextmanager
def stand_in():
    """Within this, `DEVICE` works. What it yields counts the `waits`."""
    with Constructors(), Operations() as operations:
        yield operations
