"""How many actors are worth giving to one run."""

import math

from oga_ray.api.discretisations import cost_of
from oga_ray.api.gpu_model import GpuModel
from oga_ray.api.task import Task
from oga_ray.ridges.dictionaries.sampled import BLOCK
from oga_ray.service.cluster.placement import Placement

ROUND_TRIP = 2.5e-3  # The seconds for one call to an actor.
PER_CALL = 3e-4  # What each further call costs the leader.
# An actor that would add less than this share of a lone actor's work is better returned to the
# autoscaler.
LEAST_EFFICIENCY = 0.5


def useful_shards(task: Task, placement: Placement, gpu: GpuModel) -> int:
    """Return the most actors that each still do half as much for the run as a lone actor would."""
    cost = cost_of(task.problem, task.settings)
    if placement.actors_per_gpu:
        search, rest = gpu.step(cost)
    else:
        search, rest = (each / placement.threads for each in cost.step())
    shards = 1
    most = math.ceil(task.settings.dict_size / BLOCK)
    while shards < most:
        step = rest + search / (shards + 1) + ROUND_TRIP + PER_CALL * shards
        if (search + rest) / step < max(1.2, LEAST_EFFICIENCY * (shards + 1)):
            break
        shards += 1
    return shards
