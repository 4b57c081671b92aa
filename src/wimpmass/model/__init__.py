"""Between the detectors' response and the methods:

expected counts = matrix(mass, nuisances) · halo + backgrounds(nuisances)
"""
