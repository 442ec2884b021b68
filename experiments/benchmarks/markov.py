"""Ten seeds of a Markov chain as one batch, against one after another."""

from functools import partial

import torch
from torch import Tensor

from experiments._markov import LR, STEPS, random_target
from experiments.benchmarks.harness import Bench
from systems import MarkovChain
from torchlocal import MarkovRule, train

SEEDS = 10


def main(bench: Bench) -> None:
    for size in (5, 20):
        target = random_target(SEEDS, size)
        problem = target, MarkovChain(target[0], STEPS).protocol.detach(), 5 if bench.quick else 200
        contenders = {"batch": partial(learn, *problem), "serial": partial(one_by_one, *problem)}
        torch.testing.assert_close(*(contender() for contender in contenders.values()))
        times = bench.time(contenders)
        label = f"{SEEDS} seeds at M = {size}, one after another / as a batch"
        bench.ratio(label, times["serial"], times["batch"], goal="≥ 5")


def learn(target: Tensor, start: Tensor, trials: int) -> Tensor:
    chain = MarkovChain(target[0], STEPS)
    chain.protocol.detach().copy_(start)
    train(chain, MarkovRule(chain, LR, target=target), trials, progress=False)
    return chain.protocol.detach()


def one_by_one(targets: Tensor, starts: Tensor, trials: int) -> Tensor:
    pairs = zip(targets.unbind(1), starts.unbind(1), strict=True)
    return torch.stack([learn(target, start, trials) for target, start in pairs], 1)
