"""Bands over the Brillouin zone, beside star-function interpolation."""

import numpy as np
import torch

import invariant_gp as igp
from benchmarks.common import QUICK, publish, real_field
from invariant_gp.scoring import scores

SEEDS = 2 if QUICK else 20


def star_interpolation(group, k, energies, stars_per_point):
    """Our own implementation of BoltzTraP2's method, after Pickett, Krakauer and Allen (1988).

    It passes through the energies with the least roughness, whose weight is fixed.
    """
    basis = igp.FourierBasis(group, stars_per_point * len(k))
    squares = basis.eigenvalues[1:] / basis.eigenvalues[1]  # (R / R_min)^2
    roughness = (1 - 0.75 * squares) ** 2 + 0.75 * squares**3
    # Its star functions are averages of plane waves, so they equal 1 at the zone's centre.
    at_center = basis(torch.zeros(3))[1:]

    def features(x):
        return (basis(x)[:, 1:] - basis(k[-1])[1:]) / at_center / roughness.sqrt()

    weights = torch.linalg.pinv(features(k[:-1])) @ (energies[:-1] - energies[-1])
    return lambda x: energies[-1] + features(x) @ weights


def main():
    rows = []
    for band in (7, 8, 9):
        field = real_field("MgB2.bxsf.gz", band=band)
        first = np.unique(field.group.orbit_labels(field.X), return_index=True)[1]
        k, energies = field.X[first], field.Y[first]
        for count in (20, 40, 60):
            errors, coverage = [], []
            for seed in range(SEEDS):
                order = torch.randperm(len(k), generator=torch.Generator().manual_seed(seed))
                train, test = order[:count], order[count:]
                data = k[train], energies[train]
                found = [
                    scores(energies[test], *igp.fit(*data, field.group, **options).predict(k[test]))
                    for options in ({}, {"kernel": "spectral", "nu": 1.5})
                ]
                stars = [star_interpolation(field.group, *data, m)(k[test]) for m in (5, 10, 20)]
                peers = [(star - energies[test]).square().mean().sqrt() for star in stars]
                errors.append([score["rmse"] for score in found] + peers)
                coverage.append([score["coverage"] for score in found])
            errors = np.sqrt(np.mean(np.square(errors), 0)) / float(energies.std())
            ours, peer = errors[:2], errors[2:].min()
            cells = [
                f"{e / peer:.2f}, {c:.0%}" for e, c in zip(ours, np.mean(coverage, 0), strict=True)
            ]
            rows.append([band, f"{count} of {len(k)}", f"{peer:.1%}", *cells])
    header = ["Band", "k-points", "Star functions' error", "Default: ratio, coverage"]
    publish("bands", [*header, "Spectral, nu = 1.5"], rows)


if __name__ == "__main__":
    main()
