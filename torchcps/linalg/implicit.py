"""Derivatives of solutions that were found without autograd."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchcps.errors import ConvergenceError
from torchcps.linalg.bicgstab import bicgstab

Residual = Callable[..., Tensor]
JacobianSolve = Callable[[Tensor, bool], Tensor]


def implicit(solution: Tensor, residual: Residual, solve: JacobianSolve, *inputs: Tensor) -> Tensor:
    """Give the `solution` of residual(x, *inputs) = 0 its derivatives in `inputs`, to every order.

    solve(b, adjoint) applies the inverse of ∂residual/∂x, or of its adjoint. Only the solution and
    the inputs are kept, so memory does not depend on how the solution was found.
    """
    return _Implicit.apply(residual, solve, solution, *inputs)


def _independent(tensor: Tensor) -> Tensor:
    """An alias of `tensor`, so that a derivative with respect to it is a partial one."""
    return tensor.view_as(tensor) if tensor.requires_grad else tensor.detach().requires_grad_()


class _Implicit(torch.autograd.Function):
    """The implicit function theorem, with J = ∂residual/∂x.

    For a gradient g in x, solve J†y = g. The gradient in an input is then −(∂residual/∂input)†y.
    """

    @staticmethod
    def forward(
        ctx: Any, residual: Residual, solve: JacobianSolve, solution: Tensor, *inputs: Tensor
    ) -> Tensor:
        output = solution.clone()
        ctx.residual, ctx.solve = residual, solve
        ctx.save_for_backward(output, *inputs)
        return output

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        solution, *inputs = ctx.saved_tensors
        residual, solve = ctx.residual, ctx.solve
        higher_order = torch.is_grad_enabled()

        def adjoint_residual(y: Tensor, b: Tensor, x: Tensor, *others: Tensor) -> Tensor:
            """J†y − b."""
            x = _independent(x)
            (image,) = torch.autograd.grad(residual(x, *others), x, y, create_graph=True)
            return image - b

        def adjoint_solve(b: Tensor, adjoint: bool) -> Tensor:
            return solve(b, not adjoint)

        with torch.no_grad():
            y = solve(gradient, True)
        if higher_order:  # y solves an equation too, so the same rule gives its derivatives
            y = implicit(y, adjoint_residual, adjoint_solve, gradient, solution, *inputs)
        with torch.enable_grad():
            free = [_independent(tensor) for tensor in inputs]
            gradients = torch.autograd.grad(
                residual(solution, *free),
                free,
                -y,
                create_graph=higher_order,
                allow_unused=True,
            )
        return None, None, None, *gradients


def refuse_higher_order(name: str) -> None:
    """Call from a backward pass that is right to first order only."""
    if torch.is_grad_enabled():
        raise NotImplementedError(
            f"{name} has first derivatives only. Differentiate it without create_graph=True."
        )


def first_order_only(value: Tensor, name: str) -> Tensor:
    """Mark a value whose graph holds eigenvectors fixed, so that its second derivative is wrong."""
    return _FirstOrder.apply(value, name)


class _FirstOrder(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, name: str) -> Tensor:
        ctx.quantity = name
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        refuse_higher_order(ctx.quantity)
        return gradient, None


def refuse_gradient(value: Tensor, argument: Any, message: str) -> Tensor:
    """`value`, which raises `message` if its gradient in `argument` is asked for.

    `argument` is a tensor or a list of them. Anything else has no gradient to refuse.
    """
    entries = argument if isinstance(argument, list | tuple) else [argument]
    for entry in entries:
        if isinstance(entry, Tensor) and entry.requires_grad:
            value = value + _Refusal.apply(entry, message).to(value.device)
    return value


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, argument: Tensor, message: str) -> Tensor:
        ctx.message = message
        return argument.real.new_zeros(())

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> None:
        raise NotImplementedError(ctx.message)


def linear_fixed_point(step: Callable[[Tensor], Tensor], solution: Tensor) -> Tensor:
    """Give the `solution` of x = step(x) its first derivatives in all that the step reads."""
    free = solution.detach().requires_grad_()
    return _FixedPoint.apply(step(solution.detach()), (step(free), free))


class _FixedPoint(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, graph: tuple[Tensor, Tensor]) -> Tensor:
        ctx.graph = graph
        return value.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        refuse_higher_order("A sum over far couplings")
        image, free = ctx.graph

        def apply(y: Tensor) -> Tensor:
            return y - torch.autograd.grad(image, free, y, retain_graph=True)[0]

        solution = bicgstab(apply, gradient, rtol=1e-11, max_iterations=5000, matrix_norm=4.0)
        if not solution.converged:
            raise ConvergenceError("The gradient of a sum over far couplings did not converge.")
        return solution.x, None
