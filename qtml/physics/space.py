"""`Space`: the real coordinates in which a filter carries a state, be they all d² or a few that were chosen."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import torch
from torch import Tensor

from qtml.physics.operators import basis, to_matrix, to_vector


@dataclass(frozen=True, eq=False)
class Space:
    """ρ = Σ vᵢ `right`ᵢ and vᵢ = Tr(ρ `left`ᵢ), where `left`₀ is the identity. Both are Hermitian, (side, d, d).

    Attributes:
        sizes: Of a reduced space: the r.m.s. of each number in the states and in the effects, (2, side).
    """

    right: Tensor
    left: Tensor
    sizes: Tensor | None = None

    @staticmethod
    @cache
    def whole(dimension: int) -> "Space":
        with torch.inference_mode(False):  # The cache outlives a validation loop.
            return Space(basis(dimension) / dimension, basis(dimension))

    @classmethod
    def spanned(cls, states: Tensor, effects: Tensor, sizes: Tensor) -> "Space":
        """From rows in the whole space, (side, d²), with `effects @ states.T` = 1."""
        return cls(to_matrix(states), to_matrix(effects) * round(states.shape[-1] ** 0.5), sizes)

    def __len__(self) -> int:
        return len(self.right)

    @property
    def is_whole(self) -> bool:
        return len(self) == self.right.shape[-1] ** 2

    def vector(self, rho: Tensor) -> Tensor:
        """v of a state, (…, d, d) → (…, side)."""
        return (rho.flatten(-2) @ self.left.flatten(-2).mH).real

    def covector(self, effect: Tensor) -> Tensor:
        """The e for which e·v = Tr(ρE), (…, d, d) → (…, side)."""
        return (effect.flatten(-2) @ self.right.flatten(-2).mH).real

    def action(self, c: Tensor) -> Tensor:
        """The map ρ → cρ + ρc†, (…, d, d) → (…, side, side)."""
        return 2 * self.vector(c.unsqueeze(-3) @ self.right).mT

    def dissipator(self, c: Tensor) -> Tensor:
        """The map D[c]: ρ → cρc† − (c†cρ + ρc†c)/2, (…, d, d) → (…, side, side)."""
        c = c.unsqueeze(-3)
        return self.vector(c @ self.right @ c.mH - (c.mH @ c) @ self.right).mT

    @cached_property
    def state(self) -> dict[str, Any]:
        """The arguments of `spanned`, as JSON values."""
        effects = to_vector(self.left) / self.left.shape[-1]
        assert self.sizes is not None
        return {"states": to_vector(self.right).tolist(), "effects": effects.tolist(), "sizes": self.sizes.tolist()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Space":
        space = cls.spanned(*(torch.tensor(state[key], dtype=torch.float64) for key in ("states", "effects", "sizes")))
        vars(space)["state"] = state  # So that saving it again rounds nothing anew.
        return space
