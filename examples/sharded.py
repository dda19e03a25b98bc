"""One model spread over several processes or GPUs.

torchrun --standalone --nproc-per-node 2 examples/sharded.py
"""

import os

import torch
import torch.distributed as dist

from tkernel_torch import TKernelSGD
from tkernel_torch.distributed import shard
from tkernel_torch.maps import Normalize

gpus = torch.cuda.device_count() >= int(os.environ["LOCAL_WORLD_SIZE"])
device = f"cuda:{os.environ['LOCAL_RANK']}" if gpus else "cpu"
if gpus:
    torch.cuda.set_device(device)
dist.init_process_group("nccl" if gpus else "gloo")

torch.manual_seed(0)  # every rank must see the same batches
x = torch.randn(45_000, 60)
labels = (x[:, :30].square() - x[:, 30:].square()).view(-1, 3, 10).sum(2).argmax(1)

# With in_features=None, nothing is allocated before the model is sharded.
model = shard(TKernelSGD(None, 3, degree=2, gamma0=0.1, input_map=Normalize(), device=device))
model.fit(x[5000:], labels[5000:], epochs=2)
accuracy = (model(x[:5000]).argmax(1).cpu() == labels[:5000]).float().mean()
model.save("sharded.safetensors")  # called on every rank; loads at any world size

if dist.get_rank() == 0:
    print(f"rank 0 of {dist.get_world_size()} holds {model}\naccuracy: {accuracy:.2%}")
dist.destroy_process_group()
