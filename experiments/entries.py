"""The settings that run the races: the best few from python -m experiments.race --tune

A race checks each of them, and times the fastest that meets the accuracy. Where none does, it
reports the closest, so keep such an entry cheap. torchcps's settings go to `ground_state`, or to
`CPS.product` with `tol` and `bond` for `evolve`.
"""

TORCHCPS = {
    "critical": [{"width": 10, "stride": 2, "tol": 0.01}, {"width": 10, "tol": 0.005}],
    "critical-fine": [
        {"width": 1, "bond": 10, "method": "lbfgs", "tol": 0.0001},
        {"width": 1, "bond": 12, "method": "lbfgs", "tol": 0.0003},
    ],
    "gapped": [{"width": 9, "tol": 3e-06}, {"width": 10, "tol": 3e-06}],
    "near-critical": [
        {"width": 5, "bond": 3, "method": "lbfgs", "tol": 3e-07},
        {"width": 3, "bond": 6, "method": "lbfgs", "tol": 5e-07},
        {"width": 6, "bond": 3, "method": "lbfgs", "tol": 3e-07},
    ],
    "heisenberg": [
        {"width": 1, "bond": 12, "method": "lbfgs", "tol": 0.02},
        {"width": 5, "bond": 4, "method": "lbfgs", "tol": 0.03},
    ],
    "heisenberg-fine": [
        {"width": 1, "bond": 24, "method": "lbfgs", "tol": 0.005},
        {"width": 1, "bond": 32, "method": "lbfgs", "tol": 0.005},
    ],
    "quench": [
        {"width": 8, "start_tol": 0.001, "tol": 0.01},
        {"width": 8, "start_tol": 0.0001, "tol": 0.01},
    ],
    "quench-fine": [
        {"width": 12, "start_tol": 0.0001, "tol": 0.01},
        {"width": 12, "stride": 2, "start_tol": 0.0001, "tol": 0.01},
    ],
    "long-range": [{"width": 11, "tol": 0.1}, {"width": 12, "stride": 3, "tol": 0.1}],
    "long-range-strong": [
        {"width": 1, "bond": 32, "tol": 0.0001},
        {"width": 6, "bond": 8, "tol": 0.0001},
    ],
}


def idmrg(chi, sweeps, start, **settings):
    return {"algorithm": "dmrg", "chi": chi, "sweeps": sweeps, "start": start} | settings


def itebd(chi, start_chi, substeps):
    return {
        "chi": chi,
        "start_chi": start_chi,
        "sweeps": 1,
        "vectors": 6,
        "order": 2,
        "substeps": substeps,
    }


def split(scheme, substeps, chi, bond, sweeps, margin):
    return {
        "scheme": scheme,
        "substeps": substeps,
        "chi": chi,
        "bond": bond,
        "sweeps": sweeps,
        "margin": margin,
    }


TENPY = {
    "critical": [idmrg(5, 1, 0.2), idmrg(5, 1, 0.2, vectors=8)],
    "critical-fine": [idmrg(14, 12, 0.05, vectors=5), idmrg(16, 12, 0.05, vectors=6)],
    "gapped": [idmrg(5, 1, 1.1), idmrg(6, 1, 1.3, vectors=8)],
    "near-critical": [idmrg(7, 2, 0.8, vectors=5), idmrg(9, 2, 1.0, vectors=8)],
    "heisenberg": [
        idmrg(16, 2, "neel", vectors=3, margin=0),
        idmrg(16, 3, "neel", vectors=2, margin=0),
    ],
    "heisenberg-fine": [
        idmrg(26, 10, "neel", vectors=3, margin=0),
        idmrg(32, 8, "neel", vectors=3, margin=0),
        idmrg(32, 8, "neel", vectors=3, margin=0, conserve="Sz"),
    ],
    "quench": [itebd(6, 4, 1), itebd(7, 4, 1)],
    "quench-fine": [itebd(8, 5, 3), itebd(9, 6, 3)],
    "long-range": [
        split(0.06, 1, 16, 8, sweeps=1, margin=4),
        split(0.06, 1, 16, 8, sweeps=2, margin=0),
    ],
    "long-range-strong": [
        split(0.22, 6, 24, 9, sweeps=1, margin=4),
        split(0.2, 7, 28, 9, sweeps=1, margin=4),
    ],
}

ENTRIES = {"torchcps": TORCHCPS, "tenpy": TENPY}
