"""The embedding of every group, and the paper's numerical eigenvalues."""

import time
import warnings

import numpy as np

import invariant_gp as igp
from benchmarks.common import publish

PAPER = {
    "p1": [39.48, 39.48, 39.48, 39.48, 78.95],
    "p6": [52.62, 157.87, 210.87, 368.02, 368.34, 473.55, 631.41, 683.39, 684.06, 841.80],
    "I23": [78.94, 158.46, 237.30, 238.46, 323.08, 395.37, 438.02, 489.34, 490.42, 576.43],
}


def embeddings():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", igp.SymmetryWarning)
        groups = [*map(igp.wallpaper_group, range(1, 18)), *map(igp.space_group, range(1, 231))]
    found = {"Seconds to build": [], "Separation": [], "Distortion": [], "Dimension": []}
    for group in groups:
        start = time.perf_counter()
        rho = igp.OrbifoldEmbedding(group)
        figures = time.perf_counter() - start, rho.separation, rho.distortion, rho.dimension
        for record, figure in zip(found.values(), figures, strict=True):
            record.append(figure)
    rows = []
    for name, record in found.items():
        least, most = (f"{record[i]:.3g} ({groups[i].name})" for i in np.argsort(record)[[0, -1]])
        rows.append([name, least, f"{np.median(record):.3g}", most])
    publish("embedding", ["Over 247 groups", "Least", "Median", "Most"], rows)


def eigenvalues():
    rows, summary = [], []
    for name, printed in PAPER.items():
        group = (igp.wallpaper_group if name.islower() else igp.space_group)(name)
        bases = [igp.FourierBasis(group, 11), igp.GalerkinBasis(group, 11)]
        bases += [igp.GraphBasis(group, 11, size) for size in (125, 500, 2000)]
        exact, *found = (basis.eigenvalues[1:].numpy() for basis in bases)
        for label, values in (
            ("exact", exact),
            ("Galerkin", found[0]),
            ("graph", found[-1]),
            ("paper", printed),
        ):
            rows.append([name, label, " ".join(f"{value:.2f}" for value in values)])
        worst = [np.abs(values / exact[: len(values)] - 1).max() for values in (*found, printed)]
        summary.append([name, *(f"{error:.3%}" for error in worst)])
    publish("eigenvalues", ["Group", "Method", "First ten eigenvalues above zero"], rows)
    header = ["Worst error", "Galerkin", "Graph, 125 points", "500", "2,000 (default)", "Paper"]
    publish("convergence", header, summary)


def main():
    embeddings()
    eigenvalues()


if __name__ == "__main__":
    main()
