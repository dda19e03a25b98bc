"""Estimators from the pickles of earlier releases."""

from typing import Any

import numpy as np

from ._frames import CategoryEncoder, fit_imputer


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's attributes as this release has them."""
    if "_learner" not in state or "_imputer" in state:
        return state
    categories, gaps = state.pop("_categories", None), state.pop("_gaps", None)
    state["_categories"] = state["_imputer"] = None
    if categories is not None:
        state["_categories"] = CategoryEncoder.__new__(CategoryEncoder)
        state["_categories"].__setstate__(dict(vars(categories)))
    if gaps is not None:  # two rows with the same medians, and gaps in the same columns
        rows = np.tile(vars(gaps)["_imputer"].statistics_, (2, 1))
        rows[0, gaps.flagged] = np.nan
        state["_imputer"] = fit_imputer(rows)
    return state
