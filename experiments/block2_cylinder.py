"""block2 with SU(2) on the open Heisenberg cylinder of 8 by 6, for `experiments.symmetries`.

python experiments/block2_cylinder.py MULTIPLETS DAVIDSON_THRESHOLD DAVIDSON_STEPS
"""

import json
import sys
import tempfile
import time

from pyblock2.driver.core import DMRGDriver, SymmetryTypes

LENGTH, AROUND = 8, 6
SITES = LENGTH * AROUND


def search(most, threshold, steps, scratch):
    """One pass in each direction for each doubling of the bond."""
    driver = DMRGDriver(scratch=scratch, symm_type=SymmetryTypes.SU2, n_threads=1, stack_mem=2**32)
    driver.initialize_system(n_sites=SITES, heis_twos=1, spin=0)
    builder = driver.expr_builder()
    for site in range(SITES):
        for other in (site - site % AROUND + (site + 1) % AROUND, site + AROUND):
            if other < SITES:
                builder.add_term("(T+T)0", sorted([site, other]), -(3**0.5) / 2)
    mpo = driver.get_mpo(builder.finalize(adjust_order=False), iprint=0)
    bonds = [round(most / 2**n) for n in (4, 4, 3, 3, 2, 2, 1, 1, 0, 0)]
    start, state = time.perf_counter(), driver.get_random_mps(tag="state", bond_dim=bonds[0])
    driver.dmrg(
        mpo,
        state,
        n_sweeps=len(bonds),
        bond_dims=bonds,
        noises=[1e-4] * 4 + [0],
        thrds=[threshold] * len(bonds),
        dav_max_iter=steps,
        tol=0,
    )
    seconds = time.perf_counter() - start
    energy = driver.expectation(state, mpo, state) / driver.expectation(
        state, driver.get_identity_mpo(), state
    )
    return {"seconds": seconds, "energy": energy / SITES, "settings": (most, threshold, steps)}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(search(int(sys.argv[1]), float(sys.argv[2]), int(sys.argv[3]), folder)))
