"""A second device that carries values. It shows placement, launches and waits, never speed.

Its tensors wrap CPU tensors. It rests on a private part of PyTorch that cannot be undone, so it is
used in a process of its own.
"""

import re
from contextlib import contextmanager

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
NAME = "privateuseone"
COPIES = (aten._to_copy.default, aten.copy_.default)
PRODUCTS = {"mm": 0, "bmm": 0, "mv": 0, "addmm": 1, "addmm_": 1, "baddbmm": 1}  # the first factor
WAITING = ("_local_scalar_dense", "nonzero", "equal", "_unique2", "bincount", "masked_select")
FACTORISATIONS = (
    "linalg_qr",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_cholesky_ex",
    "_linalg_solve_ex",
)
# What the docs of torch.use_deterministic_algorithms list as raising on CUDA, from 2.9 to 2.14.
UNDETERMINED = re.compile(
    r"(_?adaptive_|fractional_|avg_pool3d|max_pool3d|upsample_(?!nearest)|reflection_pad|_ctc_loss"
    r"|_embedding_bag|grid_sampler).*backward|max_unpool.*|nll_loss.*|put_?|histc|kthvalue"
)


def undetermined(op, args, kwargs):
    name = op.overloadpacket.__name__.rstrip("_")
    return bool(
        UNDETERMINED.fullmatch(name)
        or (name in ("median", "nanmedian") and len(args) > 1)
        or (name == "bincount" and len(tensors([*args, *kwargs.values()])) > 1)
        or (name == "cumsum" and (kwargs.get("dtype") or args[0].dtype).is_floating_point)
        or (name == "scatter_reduce" and args[4] == "prod")
    )


def tensors(items):
    """These two are many times faster than PyTorch's general ones."""
    flat = (x for item in items for x in (item if isinstance(item, list | tuple) else [item]))
    return [x for x in flat if isinstance(x, torch.Tensor)]


def mapped(item, kind, change):
    if isinstance(item, list | tuple):
        return type(item)([mapped(x, kind, change) for x in item])
    return change(item) if isinstance(item, kind) else item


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
    """Counts launches, waits and the operations in products. An upload that blocks is a wait.

    It refuses mixed devices, factorisations, and what CUDA refuses in deterministic mode.
    """

    def __init__(self):
        super().__init__()
        self.reset()

    def reset(self):
        self.launches, self.waits, self.dtypes, self.work = 0, 0, set(), {True: 0, False: 0}

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), op.overloadpacket.__name__
        given = tensors([*args, *kwargs.values()])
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
        assert name not in FACTORISATIONS, f"{op} belongs on the host"
        if torch.are_deterministic_algorithms_enabled() and undetermined(op, args, kwargs):
            raise RuntimeError(f"{op} does not have a deterministic implementation")
        upload = op in COPIES and lands and not isinstance(source := args[op is COPIES[1]], Remote)
        blocks = upload and source.numel() > 0 and not (kwargs.get("non_blocking") or any(args[2:]))
        self.waits += name in WAITING or masks or not lands or blocks
        self.launches += not (op.is_view or "empty" in name or "view" in name or name in WAITING[0])
        plain = kwargs | {"device": torch.device("cpu")} if target is not None else kwargs
        plain = {key: mapped(value, Remote, lambda t: t.held) for key, value in plain.items()}
        result = op(*mapped(args, Remote, lambda t: t.held), **plain)
        if not lands:
            return result
        self.dtypes |= {t.dtype for t in tensors([result])}
        changed = (t for t in given if op._schema.is_mutable and getattr(t, "held", 0) is result)
        return (
            next(changed, None) if op._schema.is_mutable else mapped(result, torch.Tensor, Remote)
        )


@contextmanager
def simulated_device():
    backend_registration._setup_privateuseone_for_python_backend()
    torch.accelerator.synchronize = lambda device=None: None
    with Meter() as meter:
        yield f"{NAME}:0", meter
