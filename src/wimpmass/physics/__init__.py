"""Nuclei, kinematics, form factors, halos and the recoil spectrum."""
