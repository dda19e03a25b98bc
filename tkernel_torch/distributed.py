"""One model over many processes (`shard`), or one copy in each (`gather_batch`)."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ._bases import Basis, Shard, resolve
from ._data.inputs import as_tensor
from ._sgd.model import TKernelSGD
from ._sgd.peers import Peers, Summarise, Summary
from ._storage.model import engine_of
from ._torch.guards import needs_no_grad

__all__ = ["gather_batch", "shard"]

T = TypeVar("T")
_SUMMARY = 6  # the longest summary: a size and a sum for each of x, y and weight


def _numbers(summary: Summary) -> list[float]:
    """A few numbers that tell two processes' batches apart: sizes, and sums that feel the order."""
    numbers: list[float] = []
    for part in summary:
        if not isinstance(part, Tensor) or part.numel() == 0:
            numbers += [0.0 if isinstance(part, Tensor) else float(part or 0), 0.0]
            continue
        sums = part.detach().reshape(len(part), -1).sum(1, dtype=torch.float32).double()
        place = torch.arange(len(sums), dtype=sums.dtype, device=sums.device)
        numbers += [part.numel(), (sums * (place * 0.618 % 1 + 1)).sum().item()]
    return numbers


class _Replicate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, peers: "_Group") -> Tensor:
        ctx.peers = peers
        return x.view_as(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return ctx.peers.sum(gradient), None


class _AllReduce(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, partial: Tensor, peers: "_Group") -> Tensor:
        return peers.sum(partial)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Any:
        return gradient, None


class _Group(Peers):
    """The processes of a `torch.distributed` group."""

    def __init__(self, group: Any, place: Callable[[], Any], validate: bool = True) -> None:
        """`place` says where the model or the batch is now."""
        if not (dist.is_available() and dist.is_initialized()):
            raise RuntimeError(
                "There is no process group. Start the program with torchrun and call "
                "torch.distributed.init_process_group() first."
            )
        self.group, self._place, self.validate = group, place, validate
        self.shard = Shard(dist.get_rank(group), dist.get_world_size(group))
        if self.shard.rank < 0:
            raise ValueError("This process is not in the group. Call this on its members only.")

    @property
    def device(self) -> torch.device:
        """Where collectives run."""
        if "gloo" in dist.get_backend_config(self.group):
            return torch.device("cpu")
        return place if (place := self._place()).type == "cuda" else torch.device("cuda")

    @property
    def _waits_cost(self) -> bool:
        return self.device.type != "cpu"

    def _there(self) -> AbstractContextManager[Any]:
        """Collectives of objects use the current card."""
        return torch.cuda.device(self.device) if self.device.type == "cuda" else nullcontext()

    def __deepcopy__(self, memo: Any) -> "_Group":
        return self

    def __reduce__(self) -> NoReturn:
        raise TypeError("A sharded model cannot be pickled. Call save() on every rank.")

    def all_gather(self, value: T) -> list[T]:
        values: list[Any] = [None] * self.shard.world
        with self._there():
            dist.all_gather_object(values, value, self.group)
        return values

    def sum(self, tensor: Tensor) -> Tensor:
        total = tensor.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=self.group)
        return total

    def run_on_all(
        self, prepare: Callable[[], T], summary: Summarise[T] = None, always: bool = False
    ) -> T:
        if not (self.validate or always) and self._waits_cost:
            return prepare()
        fault, mine = None, [1.0]
        try:
            result = prepare()
            mine = [0.0, *_numbers(summary(result) if summary else [])]
        except Exception as error:
            fault = error
        table = torch.zeros(self.shard.world, 1 + _SUMMARY, dtype=torch.float64, device="cpu")
        table[self.shard.rank, : len(mine)] = table.new_tensor(mine)
        table = self.sum(table.to(self.device)).cpu()
        if table[:, 0].any():
            self._raise(fault)
        sizes, sums = table[:, 1::2], table[:, 2::2]
        if (sizes != sizes[0]).any() or not sums.allclose(sums[0], 1e-5, 1e-4, equal_nan=True):
            raise ValueError(
                "The ranks were given different batches or models, but a sharded model needs the "
                "same on all. Drop the DistributedSampler, or join its parts with gather_batch()."
            )
        return result

    def _raise(self, fault: Exception | None) -> NoReturn:
        kinds = (kind for kind in (ValueError, TypeError, OSError) if isinstance(fault, kind))
        kind = next(kinds, RuntimeError)
        reports = self.all_gather(None if fault is None else (kind, str(fault)))
        if fault is not None:
            raise fault
        rank, (kind, message) = next((r, report) for r, report in enumerate(reports) if report)
        raise kind(f"On rank {rank}: {message}")

    def broadcast(self, value: T) -> T:
        box = [value]
        with self._there():
            dist.broadcast_object_list(box, group=self.group, group_src=0)
        return box[0]

    def broadcast_state(self, module: nn.Module) -> None:
        module.load_state_dict(self.broadcast({k: v.cpu() for k, v in module.state_dict().items()}))

    def replicate(self, x: Tensor) -> Tensor:
        return x if needs_no_grad(x) else _Replicate.apply(x, self)

    def all_reduce(self, partial: Tensor) -> Tensor:
        return self.sum(partial) if needs_no_grad(partial) else _AllReduce.apply(partial, self)

    def start_all_reduce(self, partial: Tensor) -> Callable[[], Tensor]:  # type: ignore[override]
        total = partial.contiguous()
        work = dist.all_reduce(total, group=self.group, async_op=True)

        def wait() -> Tensor:
            work.wait()
            return total

        return wait

    def why_unsupported(self, basis: type[Basis]) -> str | None:
        if basis.keeps_points:
            return 'The kernel form cannot be sharded. Use basis="monomial" or "harmonic".'
        return None

    def gather_rows(self, basis: Basis, mine: Tensor) -> Tensor:
        owners = torch.from_numpy(basis.owners())
        rows = torch.empty(len(owners), basis.outputs, dtype=mine.dtype, device="cpu")
        for rank in range(self.shard.world):  # the device holds one foreign part at a time
            theirs = owners == rank
            shape = int(theirs.sum()), basis.outputs
            part = mine if rank == self.shard.rank else mine.new_empty(shape)
            part = part.to(self.device).contiguous()
            if len(part):
                dist.broadcast(part, group=self.group, group_src=rank)
            rows[theirs] = part.cpu()
        return rows

    def own_rows(self, basis: Basis, whole: Tensor) -> Tensor:
        return whole[torch.from_numpy(basis.owners() == self.shard.rank).to(whole.device)]


def shard(model: TKernelSGD, group: "dist.ProcessGroup | None" = None) -> TKernelSGD:
    """Spread `model`'s coefficients over the ranks of `group`, in place, and return it.

    From then on every rank must make the same calls with the same batches: `update`, `fit`,
    `forward`, `state_dict` and `save` all communicate. A model too large for one device should
    be built with `in_features=None`, which allocates nothing before the first batch.

    Args:
        model: The same model on every rank.
        group: A process group; None is the default one.

    Returns:
        `model`.
    """
    if not isinstance(model, TKernelSGD):
        raise TypeError(f"shard takes a TKernelSGD, not a {type(model).__name__}. Pass that.")
    engine = engine_of(model)
    space, buffers = engine.space, engine.module_state.buffers
    peers = _Group(group, lambda: buffers["iterate"].device, engine.settings.validate)

    def check() -> None:
        if space.peers.shard.world > 1:
            raise ValueError("The model is sharded already. Load its checkpoint into a new one.")
        if space.basis is not None and space.basis.kernel.linear:
            raise ValueError("A head's model with a linear part cannot be sharded. Use copies.")
        if model.basis != "auto" and (reason := peers.why_unsupported(resolve(model.basis, 2))):
            raise ValueError(reason)

    summary: Summary = [model.samples_seen, model.degree, model.out_features]
    peers.run_on_all(check, lambda _: summary, always=True)

    def split() -> None:
        state, space.peers = space.state(engine.width, Peers()), peers
        space.restore(state, space.like, peers)

    if peers.shard.world > 1:
        engine.write(split)
    return model


def gather_batch(*tensors: Tensor, group: "dist.ProcessGroup | None" = None) -> tuple[Tensor, ...]:
    """Each of `tensors`, detached and joined over the ranks in rank order. Lengths may differ.

    Under DistributedDataParallel, `head.update(*gather_batch(features, labels))` on every rank
    makes all copies take the same steps. Without a process group it only detaches.

    Args:
        tensors: This rank's, all with the same number of rows.
        group: A process group; None is the default one.

    Returns:
        A tensor for each argument, with all ranks' rows.
    """

    def read() -> list[Tensor]:
        parts = [as_tensor(tensor, "Each argument").detach() for tensor in tensors]
        if not parts or any(part.ndim == 0 or len(part) != len(parts[0]) for part in parts):
            shapes = [tuple(part.shape) for part in parts]
            raise ValueError(f"gather_batch got shapes {shapes}. Pass tensors of one length.")
        return parts

    if not (dist.is_available() and dist.is_initialized()):
        return tuple(read())
    first = tensors[0] if tensors and isinstance(tensors[0], Tensor) else torch.empty(0)
    peers = _Group(group, lambda: first.device)
    parts = peers.run_on_all(read)
    mine = len(parts[0]), [(tuple(part.shape[1:]), part.dtype) for part in parts]
    lengths, forms = zip(*peers.all_gather(mine), strict=True)
    if any(form != forms[0] for form in forms):
        raise ValueError(f"The ranks' rows differ: {forms}. Give them one shape and dtype.")

    def gather(part: Tensor) -> Tensor:
        padded = part.new_zeros(max(*lengths, 1), *part.shape[1:], device=peers.device)
        padded[: len(part)] = part
        pieces = [torch.empty_like(padded) for _ in lengths]
        dist.all_gather(pieces, padded, group)
        return torch.cat([p[:n] for p, n in zip(pieces, lengths, strict=True)]).to(part.device)

    return tuple(map(gather, parts))
