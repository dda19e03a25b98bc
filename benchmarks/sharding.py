"""The paper's MNIST model on one and on two gloo ranks of one thread each, on loopback.

python benchmarks/sharding.py
"""

import tempfile

import torch
import torch.distributed as dist
from common import describe_machine, report, seconds

from tkernel_torch._apps.recipes import paper_model
from tkernel_torch.distributed import shard


def work(rank, folder):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=2)
    torch.manual_seed(0)
    x, y = torch.rand(20_480, 784) / 2, torch.randint(10, (20_480,))
    whole, part = (paper_model(784, 10, torch.device("cpu")) for _ in range(2))
    for model in (whole, shard(part)):
        model.update(x, y)  # reaches degree 2
    one, two = [], []
    for _ in range(20):  # rank 1 is idle while rank 0 runs the whole model
        dist.barrier()
        one.append(seconds(lambda: rank or whole.update(x[:4096], y[:4096])))
        dist.barrier()
        two.append(seconds(lambda: part.update(x[:4096], y[:4096])))
    held = torch.tensor(part.iterate.numel() / whole.iterate.numel())
    dist.all_reduce(held, dist.ReduceOp.MAX)
    if rank == 0:
        describe_machine()
        print(f"one rank: {4096 / min(one):,.0f} samples/s; two: {4096 / min(two):,.0f}")
        report("two ranks, times the speed of one", min(one) / min(two), ".2f", least=1.6)
        report("the largest share of the coefficients on a rank", held.item(), ".0%", most=0.6)
    dist.destroy_process_group()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(work, (folder,), nprocs=2)
