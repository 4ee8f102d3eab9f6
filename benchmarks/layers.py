"""Training steps of the published networks, against the same networks with torch's own containers and dropout."""

import copy
from functools import partial

import torch
from torch import nn
from torch.nn import functional

from benchmarks.timing import median_s
from saad_dl.models import DARNet, EEGNet, ListenNet
from saad_dl.models.layers.blocks import Parallel
from saad_dl.models.layers.dropout import Dropout
from saad_dl.models.layers.fast_sequential import FastSequential, MultiScale


def written_plainly(module):
    for name, child in module.named_children():
        if isinstance(child, FastSequential | MultiScale):
            child = (nn.Sequential if isinstance(child, FastSequential) else Parallel)(*child)
        elif isinstance(child, Dropout):
            child = nn.Dropout(child.n_dropped / 2**16)
        setattr(module, name, written_plainly(child))
    return module


def train(network, optimizer, windows, n_steps=3):
    for _ in range(n_steps):
        optimizer.zero_grad()
        functional.cross_entropy(network(windows), torch.arange(len(windows)) % 2).backward()
        optimizer.step()


def measure():
    rows = []
    for network_class in (EEGNet, DARNet, ListenNet):
        ours = network_class(n_chans=64, n_times=128, n_outputs=2, sfreq=128.0)
        pair, windows = (ours, written_plainly(copy.deepcopy(ours))), torch.randn(ours.batch_size, 64, 128)
        with torch.no_grad():
            torch.testing.assert_close(*(network.eval()(windows) for network in pair), atol=1e-4, rtol=1e-3)
        works = [partial(train, network.train(), network.make_optimizer(), windows) for network in pair]
        ours_s, peer_s = median_s(*works)
        work = f"{network_class.__name__}, three training steps"
        rows.append({"work": work, "peer": "plain layers", "ours_s": ours_s, "peer_s": peer_s, "target": 2})
    return rows
