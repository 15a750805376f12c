"""Two-site TDVP on a finite chain with sectors (Haegeman et al., arXiv:1408.5056)."""

from dataclasses import dataclass

from torchcps.engines.ragged.contractions import PairOperator
from torchcps.engines.ragged.halves import cell_layers
from torchcps.engines.ragged.mpo import ReducedMPO
from torchcps.engines.ragged.tensors import Blocks, SiteTensor
from torchcps.engines.ragged.truncation import Truncation
from torchcps.engines.ragged.window import Window
from torchcps.linalg.lanczos import exponential


@dataclass
class Splitting:
    """It gives exp(exponent × H), and counts the `log_norm` and the `products` with H."""

    truncation: Truncation
    exponent: complex
    tol: float
    log_norm: float = 0.0
    products: int = 0

    def _moved(self, effective: PairOperator, centre: Blocks, exponent: complex) -> Blocks:
        if not exponent:
            return effective.blocks(effective.flat(centre))
        found = exponential(effective, effective.flat(centre), exponent, self.tol)
        self.log_norm, self.products = (
            self.log_norm + found.log_norm,
            self.products + found.products,
        )
        return effective.blocks(found.vector)

    def _on_a_pair(self, effective: PairOperator, centre: Blocks) -> tuple[Blocks, Blocks]:
        kept, rest = self.truncation.split(
            effective, self._moved(effective, centre, self.exponent / 2)
        )
        return kept.states, rest

    def _half_sweep(self, window: Window) -> None:
        """Each pair moves forwards, and each site between two pairs backwards."""
        window.advance(self._on_a_pair, 1)
        while window.ahead:
            window.on_the_site(
                lambda effective, centre: self._moved(effective, centre, -self.exponent / 2)
            )
            window.advance(self._on_a_pair, 1)

    def there_and_back(
        self, sites: list[SiteTensor], centre: Blocks, first: ReducedMPO, second: ReducedMPO
    ) -> list[SiteTensor]:
        """With one H for each half. In real time a constant is a phase, and is taken out."""
        window = Window(
            centre, sites, cell_layers(first, len(sites)), is_shifted=not self.exponent.real
        )
        self._half_sweep(window)
        window.turn()
        if second is not first:
            forwards, backwards = cell_layers(second, len(sites))
            window.begin_with((backwards[::-1], forwards[::-1]))
        self._half_sweep(window)
        return window.isometries()[0][::-1]
