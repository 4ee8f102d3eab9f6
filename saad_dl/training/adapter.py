"""The one adapter that makes a network, or any `torch.nn.Module`, a decoder."""

import copy
import inspect
import logging
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from saad_dl.decoding import Decoder, FitContext, Prediction
from saad_dl.errors import UserError
from saad_dl.models.network import Network
from saad_dl.models.plain import PlainNetwork
from saad_dl.preprocessing.windows import InputSpec, Windows
from saad_dl.training.fit import make_trainer, train_network

logger = logging.getLogger(__name__)

_TRAINING_SETTINGS = ("lr", "weight_decay", "batch_size", "patience")


class NetworkDecoder(Decoder):
    """Builds `module_class` from `settings` and the data, trains it, and keeps its best validation epoch.

    A constructor receives whichever it names of `n_chans`, `n_times`, `n_outputs`, `sfreq`, `positions`,
    `ch_names` and `causal`. For a plain module, `lr`, `weight_decay`, `batch_size` and `patience` go to the
    training loop.
    """

    is_random = uses_validation = True

    def __init__(self, module_class: type[nn.Module], **settings: Any) -> None:
        self.module_class, self.settings = module_class, settings
        #: Weights to start from in place of new ones, for fine-tuning.
        self.start: Mapping[str, np.ndarray] | None = None

    def build(self, spec: InputSpec, seed: int = 0) -> Network:
        """An untrained network, whose weights depend on the seed alone."""
        signal = {"n_chans": len(spec.channels), "n_times": spec.n_times, "n_outputs": len(spec.classes)}
        signal |= {"sfreq": spec.sfreq}  # type: ignore[dict-item]
        offered = signal | {"causal": spec.causal, "ch_names": [channel.name for channel in spec.channels]}
        offered |= {"positions": [channel.position for channel in spec.channels]}
        named = {key: value for key, value in offered.items() if key in inspect.signature(self.module_class).parameters}
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            try:
                if issubclass(self.module_class, Network):
                    return self.module_class(**(signal | named), **self.settings)  # type: ignore[arg-type]
                own = {key: value for key, value in self.settings.items() if key not in _TRAINING_SETTINGS}
                training = {key: value for key, value in self.settings.items() if key in _TRAINING_SETTINGS}
                return PlainNetwork(self.module_class(**named, **own), **signal, **training)
            except TypeError as error:
                raise UserError(f"model: cannot build {self.module_class.__name__}: {error}") from error

    def check(self, spec: InputSpec, context: FitContext) -> None:
        make_trainer(context.trainer)
        self.build(spec)

    def fits_seeds_together(self, context: FitContext) -> bool:
        # Clipping by norm and loss scaling would let one seed's gradients change another's.
        coupled = context.trainer.get("gradient_clip_val") or str(context.trainer.get("precision")).startswith("16")
        return getattr(self.module_class, "stackable", False) and not coupled

    def fit(self, train: Windows, val: Windows, seed: int = 0, context: FitContext | None = None) -> Self:
        vars(self).update(vars(self._fit_together(train, val, [seed], context or FitContext())[0]))
        return self

    def fit_seeds(self, train: Windows, val: Windows, seeds: Sequence[int], context: FitContext) -> list[Self]:
        if self.fits_seeds_together(context):
            return self._fit_together(train, val, seeds, context)
        return super().fit_seeds(train, val, seeds, context)

    def predict(self, windows: Windows) -> Prediction:
        return Prediction(torch.from_numpy(self._apply(self.network_, windows)).double().softmax(dim=1).numpy())

    def features(self, windows: Windows) -> np.ndarray:
        """The network's own features where it has fixed or CSP ones, else each channel's log power."""
        if hasattr(self.network_, "log_energies"):
            return self._apply(self.network_.log_energies, windows)  # type: ignore[arg-type]
        if type(self.network_).encode is not Network.encode:
            return self._apply(self.network_.encode, windows).reshape(len(windows), -1)
        return super().features(windows)

    def get_state(self) -> dict[str, np.ndarray]:
        return {name: value.numpy(force=True) for name, value in self.network_.state_dict().items()}

    def set_state(self, spec: InputSpec, state: Mapping[str, np.ndarray]) -> None:
        self.spec, self.network_ = spec, self.build(spec).eval()
        _load(self.network_, state)

    def context_samples(self) -> tuple[int, int]:
        return self.network_.context

    def scalp_maps(self, train: Windows) -> dict[str, np.ndarray]:
        with torch.no_grad():
            return self.network_.scalp_maps(train)

    def _apply(self, function: Callable[[Tensor], Tensor], windows: Windows) -> np.ndarray:
        chunks = windows.chunks(*self.network_.context, most=256)
        with torch.inference_mode():
            outputs = [function(torch.from_numpy(chunk).to(self.network_.device)) for chunk in chunks]
            return torch.cat(outputs).numpy(force=True)

    def _fit_together(self, train: Windows, val: Windows, seeds: Sequence[int], context: FitContext) -> list[Self]:
        networks = [self.build(train.spec, seed) for seed in seeds]
        counts = np.bincount(train.y, minlength=len(train.spec.classes))
        for network in networks:
            network.class_weight.copy_(torch.from_numpy(counts.mean() / counts.clip(1)))
            if self.start is None:
                network.prepare(train)
            else:
                _load(network, self.start)
        if not len(val):
            kept = "its starting point" if networks[0].starts_fitted else "its last epoch"
            logger.warning("No validation window of %g s exists, so the network keeps %s.", val.spec.window_s, kept)
        if context.trainer.get("max_epochs") == 0 and not networks[0].starts_fitted:
            logger.warning("trainer.max_epochs=0 leaves the network untrained.")
        joined = networks[0] if len(networks) == 1 else type(networks[0]).stack(networks)
        with torch.random.fork_rng(devices=[]):
            members, device = train_network(joined, train, val, seeds, context)

        fitted = []
        for network, member in zip(networks, members, strict=True):
            weights = member["weights"]
            if weights is None or not all(value.isfinite().all() for value in weights.values()):
                raise TrainingDiverged(
                    f"Training diverged for seed {member['seed']}: the loss is not finite. Lower model.lr."
                )
            network.float().load_state_dict(weights)
            # The trainer holds the batches, and with them all of the training data.
            network.trainer = None
            network.zero_grad()
            decoder = copy.copy(self)
            decoder.spec, decoder.network_, decoder.curve = (
                train.spec,
                network.to(device).eval(),
                member["curve"],
            )
            fitted.append(decoder)
        return fitted


class TrainingDiverged(UserError):
    """No epoch gave finite weights."""


def _load(network: Network, state: Mapping[str, np.ndarray]) -> None:
    network.load_state_dict({name: torch.tensor(array) for name, array in state.items()})
