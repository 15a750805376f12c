"""Named models, written in the language that users write.

For spin above 1/2 the Pauli matrices in these formulas stand for Sx, Sy and Sz.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Model:
    """The formula of a named model.

    Attributes:
        local: operator text that counts once on each site.
        required: the arguments that the user must give.
        defaults: the other arguments, with their values.
        second: two-site words that are summed over next-nearest neighbours.
        tail: two-site words that are summed over the distance r with the weight r^−alpha, up to
            the argument `range`.
        levels: 2S + 1, for a model that has one spin only.
        site: the kind of site, if that is no spin.
    """

    local: str
    required: tuple[str, ...] = ()
    defaults: dict[str, float] = field(default_factory=dict)
    second: str = ""
    tail: str = ""
    levels: int | None = None
    site: str | None = None


_EXCHANGE = "(SxSx + SySy + SzSz)"
_HOP = "(CdC + dag(CdC))"
_HOPS = "(CupdCup + CdndCdn + dag(CupdCup + CdndCdn))"

MODELS = {
    "ising": Model("-J*ZZ + h*X", required=("h",), defaults={"J": 1}),
    "xy": Model("-(1 + gamma)/2*XX - (1 - gamma)/2*YY - h*Z", required=("gamma", "h")),
    "heisenberg": Model("J*(XX + YY + ZZ)", defaults={"J": 1}),
    "xxz": Model("J*(XX + YY + delta*ZZ) - h*Z", required=("delta",), defaults={"J": 1, "h": 0}),
    "j1j2": Model(
        f"J1*{_EXCHANGE}",
        second=f"J2*{_EXCHANGE}",
        required=("J2",),
        defaults={"J1": 1},
    ),
    "bilinear_biquadratic": Model(
        f"J*(cos(theta)*{_EXCHANGE} + sin(theta)*{_EXCHANGE}**2)",
        required=("theta",),
        defaults={"J": 1},
        levels=3,
    ),
    "power_law_ising": Model(
        "h*X",
        required=("h", "alpha", "range"),
        defaults={"J": 1},
        tail="-J * ZZ",
    ),
    "rydberg": Model(
        "omega/2*X - delta*(1 + Z)/2",
        required=("omega", "delta", "range"),
        defaults={"V": 1, "alpha": 6},
        tail="V * (II + IZ + ZI + ZZ)/4",
        levels=2,
    ),
    "hubbard": Model(
        f"-t*{_HOPS} + U*Nup*Ndn + V*NN - mu*N",
        required=("U",),
        defaults={"t": 1, "V": 0, "mu": 0},
        site="electron",
    ),
    "t_j": Model(
        f"-t*{_HOPS} + J*({_EXCHANGE} - NN/4) - mu*N",
        required=("J",),
        defaults={"t": 1, "mu": 0},
        site="projected_electron",
    ),
    "t_v": Model(
        f"-t*{_HOP} + V*NN - mu*N", required=("V",), defaults={"t": 1, "mu": 0}, site="fermion"
    ),
    "kitaev": Model(
        f"-t*{_HOP} + delta*(CC + dag(CC)) - mu*N",
        required=("mu",),
        defaults={"t": 1, "delta": 1},
        site="fermion",
    ),
    "bose_hubbard": Model(
        "-t*(BdB + dag(BdB)) + U/2*N*(N - 1) + V*NN - mu*N",
        required=("U",),
        defaults={"t": 1, "V": 0, "mu": 0},
        site="boson",
    ),
}
