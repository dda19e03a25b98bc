"""The search's fast trials learn exactly what the real model would."""

import pytest
import torch
from helpers import close, stream

from tkernel_torch._auto.hyperparameters import Hyperparameters
from tkernel_torch._auto.search import folds


@pytest.mark.parametrize("loss", ["squared", "huber", "logistic"])
def test_a_trial_learns_what_the_model_of_its_choice_would(loss):
    x, y = map(torch.tensor, stream(200, 4))
    params = Hyperparameters(components=3, loss=loss)
    y = (y > 0).double() if loss == "logistic" else 5 * y
    model = params.model(1, x)
    model.input_map = None
    model.update(x, y)
    kernel = model._engine.space.expansion().kernel
    gram, gamma = (
        folds.gram_matrices(kernel, x[None], x[None]),
        x.new_full((1, 200, 1), model._engine.settings.step_size(kernel)),
    )
    stages = folds.averaged_coefficients(
        gram.clone(), kernel.peak, y.view(1, -1, 1), gamma, params.make_loss(), [1, 2]
    )
    close(gram[0] @ next(stages)[0], model(x))
    model.restart_average()
    model.update(x.repeat(2, 1), torch.cat([y, y]))
    close(gram[0] @ next(stages)[0], model(x))
