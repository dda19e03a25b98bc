"""Where a head stands in its stream, as plain values that are saved as one record."""

from typing import Any, NamedTuple

import numpy as np

from .._storage.records import damaged

FOR_NOW, FOR_GOOD = 1, 2  # the former lasts until the next event


class Progress(NamedTuple):
    """Its lists are replaced, never changed in place."""

    position: int = 0  # steps since the last event
    quiet: int = 0  # steps from the last change to that event
    uncounted: int = 0  # `samples_seen`, less the model's steps
    nature: str = "unknown"  # "steady" while its errors are as they were, then "changing"
    suspicion: str = ""  # why rows are being gathered for a new model, if they are
    level: float = 0.0  # the error from which it rose
    suspects: list[int] = []  # noqa: RUF012  # columns that have left their bounds...
    streak: int = 0  # ...this many times in a row
    replays: int = 0  # or FOR_NOW, or FOR_GOOD
    novel: int = 0  # rows that the memory's classes have gained since the model was set up
    renewed: int = 0
    renewals: list[dict[str, Any]] = []  # noqa: RUF012  # the latest of them
    # Of `Memory`, `Inputs` and `History`:
    offered: int = 0
    bounded_rows: int = 0
    quartiles: list[float] = []  # noqa: RUF012
    history: list[list[float]] = []  # noqa: RUF012

    @classmethod
    def read(cls, record: Any) -> "Progress":
        progress = cls(**record)
        counts = (v for name, v in record.items() if type(v) is int and name != "uncounted")
        sums, quartiles = np.array(progress.history, float), np.array(progress.quartiles, float)
        if (
            any(type(a) is not type(b) for a, b in zip(progress, cls(), strict=True))
            or min(counts, default=0) < 0
            or quartiles.shape not in ((0,), (2,))
            or (len(sums) and (sums.shape[1:] != (7,) or sums[:, 0].min() <= 0))
            or any(entry.keys() != {"sample", "action", "reason"} for entry in progress.renewals)
        ):
            raise damaged("its place in its stream cannot be read")
        return progress
