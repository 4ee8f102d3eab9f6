"""Keras's RMSprop, in one pass over memory."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim.adam import adam


class RMSprop(torch.optim.Optimizer):
    """RMSprop whose rate is `lr / (1 + decay * step)`, as in Keras.

    Adam without momentum and without bias correction is RMSprop, and torch has a fused kernel for Adam only.
    For the SSF-CNN's four million weights, the unfused update costs more than the rest of a step.
    """

    def __init__(
        self,
        parameters: Iterable[Tensor],
        lr: float,
        rho: float = 0.9,
        eps: float = 1e-7,
        decay: float = 0.0,
        fused: bool = True,
    ) -> None:
        super().__init__(parameters, {"lr": lr, "rho": rho, "eps": eps, "decay": decay, "n_steps": 0})
        self.fused = fused

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            parameters = [parameter for parameter in group["params"] if parameter.grad is not None]
            for parameter in parameters:
                if not self.state[parameter]:
                    # So many steps make the bias correction exactly 1.
                    step = torch.full((), 1e6, device=parameter.device if self.fused else "cpu")
                    self.state[parameter] = {"square": torch.zeros_like(parameter), "step": step}
                if self.fused:
                    self.state[parameter]["step"] = self.state[parameter]["step"].to(parameter.device)
            gradients = [parameter.grad for parameter in parameters]
            squares, steps = ([self.state[p][name] for p in parameters] for name in ("square", "step"))
            with torch.no_grad():
                # Without momentum the first moment is the gradient, which therefore serves as its storage.
                adam(
                    *(parameters, gradients, gradients, squares, [], steps),
                    fused=self.fused,
                    foreach=False,
                    amsgrad=False,
                    beta1=0.0,
                    beta2=group["rho"],
                    lr=group["lr"] / (1 + group["decay"] * group["n_steps"]),
                    weight_decay=0.0,
                    eps=group["eps"],
                    maximize=False,
                )
            group["n_steps"] += 1
        return loss
