"""Hold the theory's magnification and CMB lensing against CCL's, in the default, non-linear cosmology."""

import numpy as np

from hybrid_mpi.common.shell_names import pair_label
from hybrid_mpi.config.shells import Cosmology
from hybrid_mpi.sky.theory import theory_spectra
from tools.support.ccl_spectra import ccl_spectra
from tools.support.whole_sky import gaussian_shell

SHELLS = {
    "near": gaussian_shell(0.4, 0.06, 1.4),
    "wide": gaussian_shell(1.5, 0.4, 2.3, 0.1),
    "far": gaussian_shell(2.0, 0.2, 3.0, 0.9),
}
ELL = np.array([2, 3, 5, 10, 20, 50, 100, 200, 400, 600])


def main() -> None:
    ours = theory_spectra(SHELLS, int(ELL[-1]), ["kappa"], **Cosmology().model_dump()).spectra
    print("Ours over CCL's, less 1, in per cent.", f"\n{'ℓ':12}", *(f"{ell:7}" for ell in ELL))
    for pair, theirs in ccl_spectra(SHELLS, "kappa", Cosmology(), ELL, limber_from=1000).items():
        print(f"{pair_label(pair):12}", *(f"{100 * x:7.2f}" for x in ours[pair][ELL] / theirs - 1))


if __name__ == "__main__":
    main()
