"""Every key in a checkpoint's solver states, by the kind of record that holds it.

An entry is a stored key. It stands for the attribute of that name, or is written "key=attribute".
So after a rename in the code, only the part after the = changes. To add, drop or reinterpret a key
is a new format version, and needs a migration like that of `version1`.
"""

_ENVIRONMENT = ("layout", "correlator", "density", "accuracy")

KEYS: dict[str, tuple[str, ...]] = {
    # Engines
    "plain environment": _ENVIRONMENT,
    "bonded environment": _ENVIRONMENT,
    "cell environment": _ENVIRONMENT,
    "sector environment": _ENVIRONMENT,
    "solver": ("density", "h_right", "accuracy", "evaluations", "iterations", "residual"),
    "point": ("environment", "tangent", "energy", "solver"),
    # Ground states. Their energies leave out the constant of H.
    "search": ("seed", "history", "initial", "progress"),
    "progress": ("branches", "attempt", "solver", "lost", "checks", "is_closed"),
    "descent": (
        *("point", "energy", "gradient_norm", "tol", "step_size", "steps"),
        *("stalled", "lowest_energy", "lowest_gradient", "idle", "memory"),
    ),
    "lbfgs": ("moves", "changes", "products", "order", "inverse_curvature"),
    "imaginary time": ("proposal", "gradient"),
    "adam": ("parameter", "gradient", "moments"),
    "vumps": ("left", "bond", "h_left", "h_right", "mark", "halved_at"),
    "sweeps": ("gained", "last_gain", "retries", "accuracy", "to_come"),
    "pair sweeps": ("variance", "gained", "last_gain", "is_moving", "to_come"),
    "check": (
        "branch",
        "rounds",
        "energy",
        "deficit",
        "is_conclusive",
        "seeds",
        "work",
        "is_of_sectors",
    ),
    "seed": ("state", "mismatch", "expected"),
    "attempt": ("branch", "descent", "before", "variances", "mark"),
    "branch": ("rounds", "states", "has_failed"),
    "round": (
        *("layout", "energy", "variance", "gradient_norm", "steps", "status", "work"),
        *("is_superposed", "is_settled", "to_come"),
    ),
    # Quenches
    "evolution": (
        "initial",
        "flow=evolved",
        "halves",
        "history",
        "trust=projection",
        "drive",
        "notes",
    ),
    "quench": ("initial", "trials"),
    "trial": ("shape", "evolution", "ledger", "work", "failure"),
    "shape": ("layout", "tol"),
    "flow": (
        "point",
        "time",
        "step_size",
        "steps",
        "crawling",
        "projection_error",
        "energy_integral",
        "unchecked",
        "is_stale",
    ),
    # The plane
    "boundary": ("corners", "edges"),
    "plane search": ("seed", "history", "initial", "descents"),
    "plane descent": (
        *("start", "side", "bases", "motions", "theta", "boundary", "energy", "force", "direction"),
        *("gradient_norm", "gain", "moves", "changes", "level", "is_final", "steps"),
        *("status", "spent"),
    ),
    "plane costs": ("work", "evaluations", "iterations", "residual"),
    "plane quench": ("initial", "history", "flows", "drive"),
    "plane flow": (
        *("side", "theta", "boundary", "slope", "energy", "time", "step_size", "steps"),
        *("spent", "failure"),
    ),
}

# What tells one run's problem from another's: the name in the code, and the stored key.
IDENTITY_KEYS = {
    "shape": "shape",
    "levels": "spin",
    "whole_hamiltonian": "Hamiltonian or its constant",
    "hamiltonian": "Hamiltonian",
    "method": "method",
    "gram": "gram",
    "basis": "basis",
    "starts": "number of starts",
    "is_fresh": "kind of start",
    "start": "start",
    "is_timed": "dependence on time",
}
OBSERVABLE_KEY = "observable '{}'"
