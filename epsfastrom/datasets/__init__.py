"""Simulated exposures whose truth is known."""

from epsfastrom.datasets.scenes import simulate_scene
from epsfastrom.datasets.simulate import simulate_exposures
from epsfastrom.datasets.simulation import Simulation

__all__ = ["Simulation", "simulate_exposures", "simulate_scene"]
