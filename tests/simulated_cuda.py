"""A CUDA device without values. It shows placement, launches and waits, never results or speed."""

from contextlib import contextmanager

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten
COPIES = (aten._to_copy.default, aten.copy_.default)


class Meter(TorchDispatchMode):
    """Counts launches and waits, and refuses copies to the host and host indices."""

    launches = waits = pageable = 0
    dtypes = frozenset()

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        if op.namespace == "prim":
            return op(*args, **(kwargs or {}))
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        if op is aten._local_scalar_dense.default:
            self.waits += 1
            return 0
        result = op(*args, **(kwargs or {}))
        made = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
        if any(t.is_cuda for t in given):
            assert all(t.is_cuda for t in made), f"{op} leaves the device"
            assert op in COPIES or all(t.is_cuda for t in given), f"{op} mixes devices"
        if any(t.is_cuda for t in made):
            self.dtypes |= {t.dtype for t in made}
            self.launches += not (op.is_view or "empty" in op.__name__ or "view" in op.__name__)
            if op is aten._to_copy.default and given[0].is_cpu:
                self.pageable += not kwargs.get("non_blocking")
        return result


@contextmanager
def simulated_cuda():
    if not (hasattr(torch._C, "_ensureCUDADeviceGuardSet") or torch.cuda.is_available()):
        pytest.skip("before 2.10, torch cannot fake a CUDA device without a driver")
    with FakeTensorMode(), Meter() as meter:
        yield meter
