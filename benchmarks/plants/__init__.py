"""The plants of the benchmarks."""

from benchmarks.plants.industrial import Charger, Crane, Drone, House, Pasteuriser, SteamTank, Truck
from benchmarks.plants.literature import Evaporator, Fractionator, StickyColumn, UnstableReactor
from benchmarks.plants.machines import cart, lander, motor, pendulum, reacher, series_motor
from benchmarks.plants.own import Ferry, Heater, Kiln, Oven, Reservoir, Scooter
from benchmarks.plants.processes import Column, Extraction, InsulinPump, Reactor, Tanks
