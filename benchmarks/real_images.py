"""Real micrographs: the cell in pixels and degrees, and the groups of the ideal structure.

The cells are from the peaks of a plain Fourier transform. The groups are model-labelled, from the
material and from a look at the image, without the code under test.
"""

TUNING = {
    "perovskite_ADF.tif": (29.45, 41.96, 89.85, "p2mm"),
    "SrTiO3_ABF.hdf5": (29.50, 41.95, 89.8, "p2mm"),
    "CsPbBr3.npy": (16.83, 16.95, 88.0, "p4mm"),
    "MoSe2.tif": (41.43, 41.76, 119.2, "p3m1"),
    "network_island.sxm": (10.27, 10.73, 119.9, "p6 p6mm"),
    "ZnO_framed.tif": (22.34, 41.25, 89.8, "pg"),
}
HELD_OUT = {
    "BSSN_110_DPC.tif": (61.71, 141.61, 91.2, "p2mm"),
    "PMN_110_iDPC.tif": (17.74, 24.93, 90.1, "p2mm"),
    "MoS2_Re_ADF.tif": (30.09, 30.19, 119.5, "p3m1"),
    "graphene_Si_HAADF.npy": (63.26, 63.84, 119.4, "p6mm"),
    "DyScO3_110_ADF.png": (50.04, 98.18, 91.0, "p2mg"),
    "Si_110_ADF.png": (36.78, 37.52, 109.6, "c2mm"),
    "Pb_particle_ADF.npy": (15.32, 15.46, 104.3, "c2mm"),
    "SrTiO3_100_HAADF.npy": (40.15, 40.66, 91.1, "p4mm"),
    "graphite_STM.npy": (10.42, 10.46, 108.6, "p3m1 p6mm"),
}
