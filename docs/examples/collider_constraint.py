"""Add a collider's mass measurement to the likelihood, in plain iminuit."""

from iminuit import Minuit
from iminuit.cost import NormalConstraint

import wimpmass as wm

neutrons = wm.Background(20, uncertainty=8, name="neutrons")
detectors = [
    wm.Experiment("Si", q_min=3, q_max=100, exposure=4e6, resolution=1),
    wm.Experiment("Ge", q_min=3, q_max=100, exposure=8e5, resolution=1, background=neutrons),
]
data = wm.simulate(detectors, mass=50, cross_section=1e-45, seed=1)

recoils = wm.LikelihoodCost(data)  # its parameters are mass and neutrons
collider = NormalConstraint("mass", 48, 5)
veto = NormalConstraint("neutrons", 24, 5)  # any cost can share a parameter by its name

for label, cost in {"recoils alone": recoils, "combined": recoils + collider + veto}.items():
    minuit = Minuit(cost, mass=50, neutrons=20)
    minuit.migrad()
    minuit.minos("mass")
    errors = minuit.merrors["mass"]
    assert errors.is_valid
    print(f"{label}: {minuit.values['mass']:.1f} {errors.lower:+.1f} {errors.upper:+.1f} GeV")
