"""The paper's N2 binding curve in cc-pVDZ, by one scan. A rerun skips the finished points."""

import argparse

import numpy as np
from systems import SYSTEMS, nitrogen

from pyscf_mcdfci import plot_curve, scan

# (bohr, hartree), from Zhang, Gao and Li, arXiv:2411.07565.
PUBLISHED = dict([
    (1.5,-108.630048), (1.55,-108.771997), (1.6,-108.888846), (1.65,-108.984314),
    (1.7,-109.061575), (1.75,-109.123348), (1.8,-109.171964), (1.85,-109.209426),
    (1.9,-109.237458), (1.95,-109.257541), (2.0,-109.270953), (2.05,-109.27879),
    (2.1,-109.281994), (2.15,-109.281374), (2.2,-109.277621), (2.25,-109.271328),
    (2.3,-109.263001), (2.35,-109.253072), (2.4,-109.241908), (2.45,-109.229823),
    (2.5,-109.217083), (2.6,-109.190508), (2.7,-109.1636), (2.8,-109.137358),
    (2.9,-109.112473), (3.0,-109.089405), (3.1,-109.06845), (3.2,-109.049779),
    (3.3,-109.033462), (3.4,-109.019484), (3.5,-109.007747), (3.6,-108.998083),
    (3.7,-108.990269), (3.8,-108.98405), (3.9,-108.979162), (4.0,-108.975357),
    (4.1,-108.97241), (4.2,-108.970132), (4.3,-108.968366), (4.4,-108.966991),
    (4.5,-108.96591),
])  # fmt: skip


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conv-tol", type=float, default=1.5e-3)
    parser.add_argument("--folder", default="binding-curve", help="for the finished points")
    parser.add_argument("--plot", help="file name of a picture")
    options = parser.parse_args()
    table = scan(
        SYSTEMS["n2"].molecule(),
        map(nitrogen, PUBLISHED),
        folder=options.folder,
        conv_tol=options.conv_tol,
        natural_orbitals=True,
    )
    differences = table.energies - list(PUBLISHED.values())
    print("bohr   variational  extrapolated  uncertainty  minus the paper's")
    for bohr, point, difference in zip(PUBLISHED, table, differences, strict=True):
        print(
            f"{bohr:4.2f} {point.variational:13.6f} {point.energy:13.6f} {point.uncertainty:12.1e} "
            f"{difference:18.1e}"
        )
    print(f"largest difference {np.abs(differences).max():.1e}")
    if options.plot:
        variational = np.array([point.variational for point in table])
        plot_curve(
            list(PUBLISHED), variational, variational - table.energies, options.plot, "N-N / bohr"
        )


if __name__ == "__main__":
    main()
