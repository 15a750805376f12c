"""T in closed form: one pass of a kernel, and one solve for the terms to the right."""

from torch import Tensor

from torchcps.engines.einsum.kernels import Kernel, closed_form, make_kernel
from torchcps.engines.engine import Engine, Point, SolverState
from torchcps.engines.environment import Environment
from torchcps.engines.schedule import Schedule
from torchcps.models.layout import Layout
from torchcps.models.opsum import OpSum


class EinsumEngine(Engine):
    def __init__(self, schedule: Schedule, layout: Layout, like: Tensor, kernel: str) -> None:
        super().__init__(schedule, layout, like)
        self.kernel_name = kernel
        self._kernels = [self._kernel(part) for part in schedule.parts]

    def _kernel(self, opsum: OpSum) -> Kernel:
        return make_kernel(opsum, self.layout, self.like, self.kernel_name)

    def _local_parts(self, environment: Environment, time: float | None) -> tuple[Tensor, Tensor]:
        """G and h of the whole Hamiltonian."""
        arguments = environment.correlator, environment.density
        if not self._kernels:
            return self._kernel(self.schedule.opsum(time))(*arguments)
        (weight, kernel), *others = zip(self.schedule.weights(time), self._kernels, strict=True)
        gradient, h = kernel(*arguments)
        if weight != 1:
            gradient, h = gradient.mul_(weight), h * weight
        for weight, kernel in others:
            more_gradient, more_h = kernel(*arguments)
            gradient, h = gradient.add_(more_gradient, alpha=weight), h + weight * more_h
        return gradient, h

    def at(self, environment: Environment, time: float | None, solver: SolverState) -> Point:
        gradient, h = self._local_parts(environment, time)
        tangent, energy, h_right = closed_form(environment, gradient, h, solver.h_right)
        # A failed trial step must not poison the next warm start.
        solver = SolverState(
            density=environment.density.nan_to_num(1 / len(environment.density)),
            h_right=h_right.nan_to_num(0, 0, 0),
            accuracy=solver.accuracy,
            evaluations=solver.evaluations + 1,
            iterations=solver.iterations + environment.solver.iterations,
        )
        return Point(environment.bare(), tangent, energy.item() / self.layout.stride, solver)
