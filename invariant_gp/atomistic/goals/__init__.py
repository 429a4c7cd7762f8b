"""The goals of searches over atoms: crystals, sites, barriers, phases and faults."""
