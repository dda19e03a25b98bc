"""A head works on its own copy of a caller's map, so that neither can change the other."""

import copy
import threading
from collections.abc import Callable
from weakref import WeakKeyDictionary, WeakSet

from torch import Tensor, nn

from . import _chain as chains
from ._base import FittedMap

_users: WeakKeyDictionary[FittedMap, WeakSet[object]] = WeakKeyDictionary()
_lock = threading.RLock()


def _fitted_links(chain: nn.Module | None) -> dict[str, FittedMap]:
    modules = () if chain is None else chain.named_modules()
    return {name: link for name, link in modules if isinstance(link, FittedMap)}


def register_user(chain: nn.Module | None, user: object) -> None:
    """No head will change the links of `chain` for as long as `user` lives."""
    with _lock:
        for link in _fitted_links(chain).values():
            _users.setdefault(link, WeakSet()).add(user)


def private_copy(chain: nn.Module | None, unfitted: list[str] | None = None) -> nn.Module | None:
    """A chain with its own links that can be fitted, of which those named are `unfitted` again.

    All else is shared, so that an optimiser still trains the caller's layers.
    """
    if chain is None or not _fitted_links(chain):
        return chain
    if isinstance(chain, FittedMap):
        twin: nn.Module = copy.deepcopy(chain)
    else:
        shared = [m for m in chain.modules() if not _fitted_links(m)]
        own = {id(t) for link in _fitted_links(chain).values() for t in link.buffers()}
        tensors = [t for t in (*chain.parameters(), *chain.buffers()) if id(t) not in own]
        twin = copy.deepcopy(chain, {id(part): part for part in (*shared, *tensors)})
    chains.forget(twin, unfitted or [])
    return twin


class SharedMap:
    """Keeps the user's map equal to the head's copy, unless another model has come to use it."""

    def __init__(self, given: nn.Module | None) -> None:
        self.users_map = given
        for link in _fitted_links(given).values():
            if link.fitted:
                register_user(link, self)

    def copy_from(self, chain: nn.Module | None, names: list[str] | None = None) -> None:
        """Give it the state of `chain`'s links of these `names`, or of all."""
        if self.users_map is None or chain is None or self.users_map is chain:
            return
        theirs, mine = _fitted_links(self.users_map), _fitted_links(chain)
        names = list(mine) if names is None else names
        changed = [n for n in names if mine[n].fitted or theirs[n].fitted]
        with _lock:
            if any(user is not self for n in changed for user in _users.get(theirs[n], ())):
                self.users_map = private_copy(chain)
                return
            for name in changed:
                theirs[name].load_state_dict(mine[name].state_dict(), assign=True)
                register_user(theirs[name], self)

    def move(self, change: Callable[[Tensor], Tensor]) -> None:
        """Follow the head to another device or dtype."""
        for link in _fitted_links(self.users_map).values():
            link._apply(change)  # noqa: SLF001
