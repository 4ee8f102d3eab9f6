"""Training steps of the published networks, against the same networks with torch's own containers and dropout."""

import copy
import statistics
from functools import partial

import torch
from torch import nn
from torch.nn import functional

from benchmarks.timing import median_s
from saad_dl.data.io.channels import BIOSEMI_64, standard_position
from saad_dl.models import SWIMCNN, DARNet, DBPNet, EEGNet, ListenNet
from saad_dl.models.layers.blocks import Dropout, Parallel
from saad_dl.models.layers.fast_sequential import ChannelsLastConv1d, FastSequential, MapsLast, MultiScale


def written_plainly(module):
    for name, child in module.named_children():
        if isinstance(child, FastSequential | MapsLast | MultiScale):
            child = (Parallel if isinstance(child, MultiScale) else nn.Sequential)(*child)
        elif isinstance(child, ChannelsLastConv1d):
            child.__class__ = nn.Conv1d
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
    rows, positions = [], [standard_position(name) for name in BIOSEMI_64]
    for network_class in (EEGNet, DARNet, DBPNet, ListenNet, SWIMCNN):
        placed = {"positions": positions} if network_class is DBPNet else {}
        ours = network_class(n_chans=64, n_times=128, n_outputs=2, sfreq=128.0, **placed)
        pair = ours, written_plainly(copy.deepcopy(ours))
        # Our batches have the channels last in memory, and a DataLoader's have the samples last.
        windows = torch.randn(ours.batch_size, 128, 64).mT
        cases = list(zip(pair, (windows, windows.contiguous()), strict=True))
        with torch.no_grad():
            torch.testing.assert_close(*(network.eval()(x) for network, x in cases), atol=1e-4, rtol=1e-3)
        works = [partial(train, network.train(), network.make_optimizer(), x) for network, x in cases]
        ours_s, peer_s = median_s(*works, repeats=9)
        work = f"{network_class.__name__}, three training steps"
        rows.append({"work": work, "peer": "plain layers", "ours_s": ours_s, "peer_s": peer_s, "target": 1})
    means = {key: statistics.geometric_mean(row[key] for row in rows) for key in ("ours_s", "peer_s")}
    return [*rows, {"work": "Geometric mean of the five", "peer": "plain layers", "target": 2} | means]
