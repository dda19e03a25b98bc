"""A second device that carries values. It shows placement, launches and waits, never speed.

Its tensors wrap CPU tensors. It rests on a private part of PyTorch that cannot be undone, so it is
used in a process of its own.
"""

from contextlib import contextmanager

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
NAME = "privateuseone"
COPIES = (aten._to_copy.default, aten.copy_.default)
PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1}  # the first factor
WAITING = ("_local_scalar_dense", "nonzero", "equal", "_unique2", "bincount", "masked_select")


class Remote(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        layout = held.shape, held.stride(), held.storage_offset()
        made = torch.Tensor._make_wrapper_subclass(
            cls, *layout, dtype=held.dtype, device=f"{NAME}:0"
        )
        made.held = held
        return made

    @classmethod
    def __torch_dispatch__(cls, op, types, args=(), kwargs=None):
        return Meter().__torch_dispatch__(op, types, args, kwargs)

    def tolist(self):
        return self.cpu().tolist()

    def __repr__(self):
        return f"Remote({self.held!r})"


class Meter(TorchDispatchMode):
    """Counts launches, waits and the operations in products, and refuses to mix devices."""

    def __init__(self):
        super().__init__()
        self.reset()

    def reset(self):
        self.launches, self.waits, self.dtypes, self.work = 0, 0, set(), {True: 0, False: 0}

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), op.overloadpacket.__name__
        given = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
        reads, target = any(isinstance(t, Remote) for t in given), kwargs.get("device")
        lands = reads if target is None else torch.device(target).type == NAME
        if op is aten.copy_.default:
            lands = isinstance(args[0], Remote)
        if name in PRODUCTS:
            a, b = args[PRODUCTS[name] :][:2]
            self.work[reads] += a.numel() * (b.shape[-1] if b.ndim > 1 else 1)
        if not (reads or lands):
            return op(*args, **kwargs)
        if reads and op not in COPIES:
            assert all(isinstance(t, Remote) or t.ndim == 0 for t in given), f"{op} mixes devices"
        masks = name.startswith("index") and any(t.dtype == torch.bool for t in given[1:])
        self.waits += name in WAITING or masks or not lands
        self.launches += not (op.is_view or "empty" in name or "view" in name or name in WAITING[0])
        plain = kwargs | {"device": torch.device("cpu")} if target is not None else kwargs
        inner = tree_map_only(Remote, lambda t: t.held, (args, plain))
        result = op(*inner[0], **inner[1])
        if not lands:
            return result
        self.dtypes |= {t.dtype for t in tree_leaves(result) if isinstance(t, torch.Tensor)}
        wrapped = tree_map_only(torch.Tensor, Remote, result)
        return (
            return_and_correct_aliasing(op, args, kwargs, wrapped)
            if op._schema.is_mutable
            else wrapped
        )


@contextmanager
def simulated_device():
    backend_registration._setup_privateuseone_for_python_backend()
    torch.accelerator.synchronize = lambda device=None: None
    with Meter() as meter:
        yield f"{NAME}:0", meter
