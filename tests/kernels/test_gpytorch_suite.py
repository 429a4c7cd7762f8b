"""GPyTorch's own kernel tests. Some need 4, 6 or 10 columns, so groups of those sizes stand in."""

import unittest
from functools import cache

import numpy as np
import torch
from gpytorch.test import base_kernel_test_case

import invariant_gp as igp
from invariant_gp.representations.maps import JointEmbedding

GROUP = igp.wallpaper_group("p4gm")


@cache
def inversion_group(dim):
    return igp.CrystalGroup([np.eye(dim), -np.eye(dim)], np.zeros((2, dim)), np.eye(dim))


class Cases(base_kernel_test_case.BaseKernelTestCase):
    def setUp(self):
        self.addCleanup(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(self.dtype)

    def create_data_no_batch(self):
        return torch.randn(50, 10 if "active_dims" in self._testMethodName else 2)


class Orbifold(Cases):
    def create_kernel_no_ard(self, **kwargs):
        rho, columns = igp.OrbifoldEmbedding(GROUP), 2
        if "active_dims" in self._testMethodName:
            columns = 4 if "list" in self._testMethodName else 6
        embedding = JointEmbedding([(i, rho) for i in range(0, columns, 2)])
        return igp.OrbifoldKernel(embedding if columns > 2 else rho, **kwargs).to(self.dtype)

    def create_kernel_ard(self, num_dims, **kwargs):
        return self.create_kernel_no_ard(ard_num_dims=num_dims, **kwargs)


class Spectral(Cases):
    def create_kernel_no_ard(self, **kwargs):
        group = GROUP
        if "active_dims" in self._testMethodName:
            group = inversion_group(4 if "list" in self._testMethodName else 6)
        return igp.SpectralKernel(group, num_functions=32, **kwargs).to(self.dtype)


class TestOrbifoldSingle(Orbifold, unittest.TestCase):
    dtype = torch.float32


class TestOrbifoldDouble(Orbifold, unittest.TestCase):
    dtype = torch.float64


class TestSpectralSingle(Spectral, unittest.TestCase):
    dtype = torch.float32


class TestSpectralDouble(Spectral, unittest.TestCase):
    dtype = torch.float64
