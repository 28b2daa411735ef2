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
        return (_real_parts(c) @ self._tables[0]).unflatten(-1, (4, 4)) if self._tables else self._action(c)

    def dissipator(self, c: Tensor) -> Tensor:
        """The map D[c]: ρ → cρc† − (c†cρ + ρc†c)/2, (…, d, d) → (…, side, side)."""
        if not self._tables:
            return self._dissipator(c, c)
        x = _real_parts(c)
        return ((x.unsqueeze(-1) * x.unsqueeze(-2)).flatten(-2) @ self._tables[1]).unflatten(-1, (4, 4))

    def _action(self, c: Tensor) -> Tensor:
        return 2 * self.vector(c.unsqueeze(-3) @ self.right).mT

    def _dissipator(self, a: Tensor, b: Tensor) -> Tensor:
        """D[c] as a form that is linear in each of its two c."""
        a, b = a.unsqueeze(-3), b.unsqueeze(-3)
        return self.vector(a @ self.right @ b.mH - (b.mH @ a) @ self.right).mT

    @cached_property
    def _tables(self) -> tuple[Tensor, ...]:
        """For a qubit: both maps for each real part of c, or pair of them. Then each is one product, not ten."""
        if self.right.shape != (4, 2, 2):
            return ()
        with torch.inference_mode(False):
            units = torch.view_as_complex(torch.eye(8, dtype=torch.float64, device="cpu").view(8, 2, 2, 2))
            return self._action(units).reshape(8, 16), self._dissipator(units[:, None], units).reshape(64, 16)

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


def _real_parts(matrices: Tensor) -> Tensor:
    return torch.view_as_real(matrices.resolve_conj()).flatten(-3)
