"""Makes a plain `torch.nn.Module` a network."""

from typing import Any

from torch import Tensor, nn

from saad_dl.errors import UserError
from saad_dl.models.network import Network


class PlainNetwork(Network):
    """Trains `module`, which maps (n_windows, n_chans, n_times) to logits, with AdamW."""

    def __init__(self, module: nn.Module, **settings: Any) -> None:
        super().__init__(**settings)
        self.module = module

    def classify(self, encoded: Tensor) -> Tensor:
        logits = self.module(encoded.contiguous())
        if not isinstance(logits, Tensor) or logits.shape != (len(encoded), self.n_outputs):
            found = tuple(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise UserError(
                f"{type(self.module).__name__} must return logits of shape (n_windows, n_outputs), here "
                f"({len(encoded)}, {self.n_outputs}); it returned {found}."
            )
        return logits
