"""The adjoint of the compiled engine. `engines.einsum.adjoint` has the same formulas in torch.

It is complex, and runs on one thread, since its sweeps write to flipped entries. In a job, `dual`
is W, `pulled` is the gradient in C, and the vectors of the `duals` are l' and r'.
"""
