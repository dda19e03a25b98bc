"""What each gloo rank runs for test_distributed.py: python ranks.py RANK WORLD FOLDER"""

import copy
import datetime
import gc
import pickle
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
import torch.distributed as dist
import torch.distributed.nn  # imported later, as optimisers do, it would keep the group alive
from helpers import agree, close, exact, fingerprint, stream
from torch import nn

from tkernel_torch import TKernelHead, TKernelLayer, TKernelSGD
from tkernel_torch._bases import BASES
from tkernel_torch._math.losses import LOSSES
from tkernel_torch.distributed import gather_batch, shard
from tkernel_torch.maps import Stereographic, Whiten

SHARDED = [name for name, kind in BASES.items() if not kind.keeps_points]


def pair(*arguments, **settings):
    return shard(exact(*arguments, **copy.deepcopy(settings))), exact(*arguments, **settings)


def equals_one_process():
    for basis in SHARDED:
        for d, outputs, theta in [(2, 1, 0.4), (3, 1, 0.6), (7, 3, 0.8), (40, 2, 0.99)]:
            x, y = stream(900, d, outputs)
            part, whole = pair(None, outputs, theta=theta, basis=basis)
            for rows in (slice(1), slice(1, 30), slice(30, 899), slice(899, None), slice(0)):
                close(part.update(x[rows], y[rows]), whole.update(x[rows], y[rows]))
                agree(part, whole, x[:20])
            held = torch.tensor(part._engine.space.basis.size)
            assert held <= whole._engine.space.basis.size * (0.6 if d == 40 else 0.95)
            dist.all_reduce(held)
            assert held == whole._engine.space.basis.size
            for model in (part, whole):
                model.add_outputs(1)
            for key, value in part.state_dict().items():
                close(value, whole.state_dict()[key])
            probe = torch.tensor(x[:5], requires_grad=True)
            close(*(torch.autograd.grad(m(probe).square().sum(), probe)[0] for m in (part, whole)))
    x, _ = stream(100, 5)
    for loss in LOSSES:
        part, whole = pair(5, 3, loss=loss, degree=2)
        close(part.update(x, torch.arange(100) % 3), whole.update(x, torch.arange(100) % 3))


def fit_shuffles_alike():
    x, y = stream(500, 9, 2)
    part, whole = pair(None, 2, degree=3, input_map=nn.Sequential(Whiten(6), Stereographic()))
    for model, seed in ((part, RANK), (whole, 0)):
        model.fit(x, y, 2, generator=torch.Generator().manual_seed(seed), progress=False)
        model.fit([(x[:50], y[:50])], generator=torch.Generator().manual_seed(seed), progress=False)
    agree(part, whole, x)


def checkpoints_cross_world_sizes():
    x, y = stream(600, 6, 2)
    for basis in SHARDED:
        whole, path = exact(6, 2, theta=0.6, basis=basis), FOLDER / f"{basis}.safetensors"
        whole.update(x[:100], y[:100])
        loaded = shard(exact(None, 2, theta=0.6))
        loaded.load_state_dict(whole.state_dict())
        loaded.save(path)
        others = [loaded, shard(TKernelSGD.load(path)), TKernelSGD.load(path)]
        for model in (whole, *others):
            model.update(x[100:], y[100:])
        for model in others:
            agree(model, whole, x)
    with pytest.raises(TypeError, match="save"):
        pickle.dumps(loaded)
    with pytest.raises(OSError, match="Cannot save"):
        loaded.save(FOLDER / "missing/model")


def a_bad_batch_raises_everywhere():
    x, y = stream(50, 6)
    model = shard(exact(6, degree=2))
    model.update(x, y)
    before = fingerprint(model)
    for bad, message in [(x * float("nan"), "NaN"), (x[:, :3], "features"), (x[::-1], "different")]:
        mine = bad if RANK == 1 else x
        for call in (
            model,
            lambda x: model.update(x, y),
            lambda x: model.fit([(x, y)], progress=False),
        ):
            with pytest.raises(ValueError, match=f"{message}|different"):
                call(mine)
    with pytest.raises(ValueError, match="different"):
        model.fit([] if RANK else [(x, y)], progress=False)
    assert fingerprint(model) == before
    with pytest.raises(ValueError, match="already"):
        shard(model)


def without_validation_under_nccl_save_still_reports():
    model = shard(exact(6, degree=2, validate=False))
    peers = model._engine.space.peers
    with mock.patch.object(type(peers), "_waits_cost", True):
        assert peers.run_on_all(lambda: RANK, lambda rank: [rank]) == RANK
        with pytest.raises(OSError, match="Cannot save"):
            model.save(FOLDER / "missing/model")
    with mock.patch.object(dist, "get_backend_config", return_value="cuda:nccl"):
        assert type(peers)(None, lambda: torch.device("cuda:3")).device == torch.device("cuda:3")
    x, y = stream(50, 6)
    model.update(x, y)
    assert model.freeze()(x).allclose(model(x))


def replicas_under_ddp():
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(4, 4), TKernelSGD(None, 2, input_map=Stereographic()))
    wrapped = nn.parallel.DistributedDataParallel(net, broadcast_buffers=False)
    optimiser, alone = torch.optim.SGD(net.parameters(), 0.01), copy.deepcopy(net[1])
    sizes = [20 + 3 * rank for rank in range(WORLD)]
    for _ in range(4):
        x, y = torch.randn(sum(sizes), 4), torch.randint(2, (sum(sizes),))
        mine, labels = x.split(sizes)[RANK], y.split(sizes)[RANK]
        loss = nn.functional.cross_entropy(wrapped(mine), labels)
        net[1].update(*gather_batch(net[0](mine), labels))
        alone.update(net[0](x), y)
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
    agree(net[1], alone, x, 1e-5)
    assert len(gather_batch(x[:RANK])[0]) == sum(range(WORLD))
    with pytest.raises(ValueError, match="one length"):
        gather_batch(x, y[RANK:])


def layers_under_default_ddp():
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard
    from torch.distributed.optim import ZeroRedundancyOptimizer

    torch.manual_seed(0)
    alone = nn.Sequential(nn.Linear(4, 4), TKernelLayer(4, 2))
    plain, zero = (nn.parallel.DistributedDataParallel(copy.deepcopy(alone)) for _ in range(2))
    sharded = fully_shard(copy.deepcopy(alone), mesh=init_device_mesh("cpu", (WORLD,)))
    sharded[1].reset_parameters()
    optimisers = {model: torch.optim.SGD(model.parameters(), 0.1) for model in (plain, sharded)}
    optimisers[zero] = ZeroRedundancyOptimizer(zero.parameters(), torch.optim.SGD, lr=0.1)
    optimisers[alone] = torch.optim.SGD(alone.parameters(), 0.1)
    for x in torch.randn(20, WORLD, 20, 4):
        for model, optimiser in optimisers.items():
            optimiser.zero_grad()
            parts = x if model is alone else x[RANK, None]  # ranks are like accumulated batches
            for part in parts:
                loss = nn.functional.cross_entropy(model(part), (part[:, 0] > 0).long())
                (loss / len(parts)).backward()
            optimiser.step()
    assert alone(x).abs().max() > 0.5
    for model in plain, zero, sharded:
        assert model(x).allclose(alone(x), atol=1e-3)


def default_ddp_on_a_head_names_the_remedies():
    net = nn.Sequential(nn.Linear(4, 4), TKernelHead(2))
    wrapped, x = nn.parallel.DistributedDataParallel(net), torch.randn(WORLD, 16, 4)[RANK]
    net[1].update(net[0](x), torch.arange(16) % 2)
    if RANK == 0:
        wrapped(x)
    else:
        with pytest.raises(RuntimeError, match=r"gather_batch.*TKernelLayer"):
            wrapped(x)


def heads_renew_alike():
    torch.manual_seed(0)
    x = torch.randn(2000, 4)
    y = (x[:, 0] > 0).long() ^ (torch.arange(2000) > 700)
    head = TKernelHead(2, effort=0.01, warmup=512, memory=50, settings={"degree": 1})
    torch.manual_seed(RANK)
    for rows in torch.arange(2000).split(500):
        mine = rows.tensor_split(WORLD)[RANK]
        head.update(*gather_batch(x[mine], y[mine]))
    states = [None] * WORLD
    dist.all_gather_object(states, fingerprint(head))
    assert head.renewals
    assert states == states[:1] * WORLD


if __name__ == "__main__":
    RANK, WORLD, FOLDER = int(sys.argv[1]), int(sys.argv[2]), Path(sys.argv[3])
    torch.set_num_threads(1)
    patience = datetime.timedelta(seconds=60)
    dist.init_process_group("gloo", (FOLDER / "store").as_uri(), patience, WORLD, RANK)
    equals_one_process()
    fit_shuffles_alike()
    checkpoints_cross_world_sizes()
    a_bad_batch_raises_everywhere()
    replicas_under_ddp()
    layers_under_default_ddp()
    default_ddp_on_a_head_names_the_remedies()
    if WORLD == 2:
        without_validation_under_nccl_save_still_reports()
        heads_renew_alike()
    gc.collect()  # gloo's threads abort the process if they outlive the interpreter
    dist.barrier()
    dist.destroy_process_group()
