"""TeNPy's infinite DMRG, for the ordered ground states that a ring gives too roughly."""

import logging
import warnings

from tenpy.algorithms.dmrg import TwoSiteDMRGEngine
from tenpy.models.lattice import Chain
from tenpy.models.model import CouplingModel, MPOModel
from tenpy.networks.mps import MPS
from tenpy.networks.site import SpinHalfSite

from experiments.accuracy.rings import MATRICES


def energy(terms, pattern, chi=16):
    """`terms` map words such as "nIn" to their couplings. `pattern` is the start, as in "uud"."""
    logging.getLogger("tenpy").setLevel(logging.ERROR)
    site = SpinHalfSite(conserve=None)
    for name in "XZn":
        site.add_op(name, MATRICES[name])
    lattice = Chain(len(pattern), site, bc="periodic", bc_MPS="infinite")
    model = CouplingModel(lattice)
    for word, value in terms.items():
        if len(word) == 1:
            model.add_onsite(value, 0, word)
        else:
            model.add_coupling(value, 0, word[0], 0, word[-1], len(word) - 1)
    mpo = model.calc_H_MPO()
    start = [{"u": "up", "d": "down"}[letter] for letter in pattern]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        psi = MPS.from_product_state(lattice.mps_sites(), start, bc="infinite")
        options = {
            "trunc_params": {"chi_max": chi, "svd_min": 1e-9},
            "max_E_err": 1e-12,
            "max_sweeps": 30,
            "mixer": False,
        }
        TwoSiteDMRGEngine(psi, MPOModel(lattice, mpo), options).run()
        return float(mpo.expectation_value(psi).real)
