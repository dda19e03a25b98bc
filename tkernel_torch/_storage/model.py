"""A module that has an engine: its locks, its pickles and its files."""

import copy
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Generic, Self, TypeVar

from torch import Tensor

from .._torch import checks
from .._torch.guards import atomic_no_grad
from .._torch.module import Component, ModuleState
from . import files, old_pickles
from .migrations import FORMAT_VERSION, migrate
from .module import Restorable

S = TypeVar("S")
E = TypeVar("E", bound=Component)


class Model(Restorable[S], Generic[S, E]):
    """A pickle holds its arguments and saved state, and none of the classes of its engine."""

    _BUFFERS: ClassVar[tuple[str, ...]] = ()
    _module_state: ModuleState
    _engine: E

    def __init__(self) -> None:
        super().__init__()
        self._make_module_state()

    def _make_module_state(self) -> None:
        self._module_state = ModuleState(self._buffers, self._modules)
        for name in self._BUFFERS:
            self.register_buffer(name, None, persistent=False)

    @abstractmethod
    def _pickled(self) -> tuple[dict[str, Any], S]:
        """The arguments and the state that `_unpickle` takes."""

    @abstractmethod
    def _unpickle(self, state: S, **arguments: Any) -> None:
        """Build the engine, on `state`'s device. The children are there already."""

    def __getstate__(self) -> dict[str, Any]:
        with self._module_state.state_lock():
            arguments, state = self._pickled()
            # A child that learns is copied now, since it is pickled after the lock is gone.
            learners = {k: copy.copy(v) for k, v in self._modules.items() if isinstance(v, Model)}
            attributes = super().__getstate__() | {
                "_saved": (FORMAT_VERSION, arguments, vars(state)),
                "_buffers": {k: v for k, v in self._buffers.items() if k not in self._BUFFERS},
                "_modules": self._modules | learners,
            }
        return {k: v for k, v in attributes.items() if k not in ("_module_state", "_engine")}

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        if "_saved" not in attributes:
            attributes = old_pickles.upgrade_model(self._KIND, attributes)
        super().__setstate__({k: v for k, v in attributes.items() if k != "_saved"})
        version, arguments, entries = attributes["_saved"]
        state = self._STATE(**migrate(self._KIND, version, entries))
        self._make_module_state()
        atomic_no_grad(lambda: self._unpickle(state, **arguments))

    def _replicate_for_data_parallel(self) -> Self:
        replica = super()._replicate_for_data_parallel()
        module_state = ModuleState(vars(replica)["_buffers"], vars(replica)["_modules"])
        engine = self._engine.rebound_to(module_state)
        vars(replica).update(_module_state=module_state, _engine=engine)
        return replica

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        with self._module_state.training_lock, self._module_state.state_lock():
            return super()._apply(fn, recurse)

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        with self._module_state.state_lock():
            return super().state_dict(*arguments, **options)

    def _description(self) -> dict[str, Any]:
        """What `load` builds it from."""
        raise NotImplementedError

    def _file_state(self, *, resumable: bool = False) -> dict[str, Tensor]:
        """What a file holds. Unless it is `resumable`, a model may leave training rows out."""
        return self.state_dict()

    def _file_writer(
        self, path: files.PathLike, *, resumable: bool = False, **more: Any
    ) -> Callable[[], None]:
        """A function that saves the model as it is now."""
        with self._module_state.state_lock():
            description, state = self._description(), self._file_state(resumable=resumable)

        def write() -> None:
            if not all(tensor.isfinite().all() for tensor in state.values()):
                raise checks.diverged()
            files.write(path, self._KIND, description, state, **more)

        return write


def read_file(kind: str, path: files.PathLike, make: Callable[..., Any], device: Any) -> Any:
    """A module that holds a `TKernelSGD` as `model`. `make` builds it from its saved arguments."""

    def build(arguments: dict[str, Any], state: dict[str, Tensor]) -> Any:
        module = make(**arguments | {"device": device, "dtype": state["model.iterate"].dtype})
        module.load_state_dict(state)
        return module

    return files.read(path, kind, build)


def engine_of(model: Model[Any, E]) -> E:
    """Access to a module's engine for the rest of the package. It is not public."""
    return model._engine  # noqa: SLF001


def save_with_notes(
    model: Model[Any, Any], path: files.PathLike, notes: dict[str, Any], inner: Model[Any, Any]
) -> None:
    """The file also opens as `inner`. What the two have in common is stored once."""
    also = inner._KIND, inner._description(), inner.state_dict()  # noqa: SLF001
    model._file_writer(path, notes=notes, also=also)()  # noqa: SLF001
