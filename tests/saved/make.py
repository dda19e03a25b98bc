"""Store every case in each way that users do: python tests/saved/make.py FOLDER [CASE ...]

Run it once for each released format version, with that release installed. Never run it again on
a released folder: its files stand for what users have on their disks.
"""

import sys
from pathlib import Path

import joblib
import numpy as np
import torch
from cases import CASES, Y

from tkernel_torch import TKernelLayer, TKernelSGD
from tkernel_torch.optim import TSGD

# Give a small model the several tiles and the waiting steps of a large one.
for name, module in list(sys.modules.items()):
    for constant, value in {"_CPU_TILES": (1.0, 20.0, 1), "_LEAST_COEFFICIENTS": 0}.items():
        if name.startswith("tkernel_torch") and constant in vars(module):
            setattr(module, constant, value)

folder, expected = Path(sys.argv[1]), {}
folder.mkdir(exist_ok=True)
for name, case in CASES.items():
    if sys.argv[2:] and name not in sys.argv:
        continue
    torch.manual_seed(0)
    model = case.build()
    (case.start or case.learn)(model, slice(case.rows))
    if isinstance(model, torch.nn.Module):
        torch.save(model, folder / f"{name}.module.pt")
        torch.save(model.state_dict(), folder / f"{name}.state.pt")
    if hasattr(model, "save"):
        model.save(folder / f"{name}.safetensors")
    if name.startswith(("classifier", "regressor", "field")):
        joblib.dump(model, folder / f"{name}.joblib")
    expected[name] = np.asarray(case.predict(model))
    if sys.argv[2:] or name in (
        "sgd-kernel",
        "sgd-waiting",
        "head-untrained",
        "head-patches",
        "head-rest",
        "head-taught",
        "head-contrast",
    ):
        torch.save(model.freeze(), folder / f"{name}.frozen.pt")
    case.learn(model, slice(case.rows, case.rows + 40))
    expected[f"{name} later"] = np.asarray(case.predict(model))

if sys.argv[2:]:
    np.savez(folder / "expected.npz", **expected)
    sys.exit()

# A model that was loaded without the function that it had been given.
model = TKernelSGD(2, degree=lambda n: 2)
model.update(torch.nn.functional.normalize(torch.tensor(Y)), Y[:, 0])
model.save(folder / "function.safetensors")
torch.save(TKernelSGD.load(folder / "function.safetensors"), folder / "function.module.pt")
expected["function"] = model(torch.eye(2)).numpy()

weights = torch.zeros(5, requires_grad=True)
optimiser = TSGD([weights], theta=0.5)
for step in range(20):
    if step == 10:
        torch.save((weights, optimiser), folder / "optimiser.pt")
    weights.grad = weights.detach() - 1
    optimiser.step()
expected["optimiser"] = optimiser.averaged(weights).numpy()
np.savez(folder / "expected.npz", **expected)

x = 2 * torch.randn(400, 6, generator=torch.Generator().manual_seed(0)) + 1
layers = torch.nn.ModuleList([TKernelLayer(6, 2, components=k, step=1.0) for k in (4, 0)])
optimiser = torch.optim.AdamW(layers.parameters())
for rows in x.split(20):
    labels = (rows[:, 0] * rows[:, 1] > 1).long()
    sum(torch.nn.functional.cross_entropy(layer(rows), labels) for layer in layers).backward()
    optimiser.step()
    optimiser.zero_grad()
outputs = {"x": x[:8].clone()}
for mode in "train", "eval":
    outputs[mode] = torch.stack([getattr(layer, mode)()(x[:8]).detach() for layer in layers])
for name, thing in {"module": layers, "state": layers.state_dict(), "expected": outputs}.items():
    torch.save(thing, folder / f"layers.{name}.pt")
