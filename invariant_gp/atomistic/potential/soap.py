"""SOAP-like descriptors of an atom's surroundings: its neighbour densities and power spectrum.

Atom i has the moments `c_snlm = sum over neighbours j of kind s of R_n(|r_ij|) Y_lm(r_ij)`. Those
with `l = 0` are its densities. Its power spectrum `p_aa'l = sum over m of c_alm c_a'lm`, for
`a = (s, n)` and `l` from 1 to 3, is unchanged by rotations and reflections. See Bartók, Kondor and
Csányi, Phys. Rev. B 87, 184115 (2013).
"""

import math

import torch
from torch import Tensor

RADIAL_COUNT = 3  # the number of `radial_functions` `R_n` for each kind of neighbour
DEGREES = slice(1, 4), slice(4, 9), slice(9, 16)  # the columns of the harmonics with l = 1, 2 and 3
PARITY = torch.tensor([1.0] + [-1.0] * 3 + [1.0] * 5 + [-1.0] * 7, dtype=torch.float64)  # (-1)^l


def radial_functions(stretches: Tensor) -> Tensor:
    """The radial basis `R_n`, `P x 3`, at distances in bond lengths: two decays, and a shell."""
    exponents = [-4 * (stretches - 1), -1.5 * (stretches - 1), -(((stretches - 1.4) / 0.4) ** 2)]
    return torch.stack(exponents, 1).exp()


def harmonics(units: Tensor) -> Tensor:
    """Real `Y_lm`, `P x 16`, of unit vectors, with `sum over m of Y_lm(a) Y_lm(b) = P_l(a . b)`."""
    x, y, z = units.T.contiguous()
    xy, squares, five, root = x * y, x * x - y * y, 5 * z * z, math.sqrt
    second = [xy, y * z, x * z, squares / 2]
    third = [
        root(5 / 8) * y * (squares + 2 * x * x),
        root(5 / 8) * x * (squares - 2 * y * y),
        root(15) * xy * z,
        root(15 / 4) * squares * z,
        root(3 / 8) * y * (five - 1),
        root(3 / 8) * x * (five - 1),
        z * (five - 3) / 2,
    ]
    first = [torch.ones_like(x), x, y, z]
    return torch.stack([*first, *(root(3) * h for h in second), 0.3 * five - 0.5, *third]).T


def descriptors(moments: Tensor) -> Tensor:
    """The densities and then the power spectrum, `... x Q`, of moments `... x A x 16`."""
    return torch.cat([moments[..., 0], _upper_triangles(_products(moments, moments))], -1)


def descriptor_slopes(moments: Tensor, slopes: Tensor) -> Tensor:
    """The derivatives of `descriptors` by the product rule, given those of the moments."""
    products = _products(slopes, moments)
    return torch.cat([slopes[..., 0], _upper_triangles(products + products.mT)], -1)


def _products(first: Tensor, second: Tensor) -> Tensor:
    """The power spectrum `... x 3 x A x A`: for each degree, the sum over m of two moments."""
    return torch.stack([first[..., degree] @ second[..., degree].mT for degree in DEGREES], -3)


def _upper_triangles(matrices: Tensor) -> Tensor:
    size = matrices.shape[-1]
    rows, columns = torch.triu_indices(size, size)
    return matrices.flatten(-2).index_select(-1, rows * size + columns).flatten(-2)
