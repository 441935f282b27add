"""A random geometric graph of people who move in straight lines, in a square with reflecting walls."""

import math

import numpy as np
from scipy.spatial import KDTree

from epiloop.engines.agents.contacts.links import Links, undirected_links
from epiloop.engines.agents.contacts.random_graphs import MOST_EDGES
from epiloop.engines.agents.core.state import Integers
from epiloop.errors import InputError
from epiloop.model.agent_definition import Space
from epiloop.model.expressions.tree import Floats


class Walkers:
    def __init__(self, space: Space, count: int, random: np.random.Generator) -> None:
        if count**2 * min(math.pi * (space.radius / space.side) ** 2, 1) > MOST_EDGES:
            message = f"among {count:,} people, too many pairs are within the radius of each other"
            raise InputError(
                "S047", message, hint="State a longer side, a shorter radius or a smaller population."
            )
        self.space = space
        # Before the walls fold them back.
        self.unfolded = random.random((count, 2)) * space.side
        angles = random.random(count) * 2 * math.pi
        self.velocities = space.speed * np.column_stack([np.cos(angles), np.sin(angles)])

    @property
    def positions(self) -> Floats:
        side = self.space.side
        return side - np.abs(self.unfolded % (2 * side) - side)

    def walk(self, days: float, moving: Integers) -> None:
        self.unfolded += self.velocities * (days * moving[:, None])

    def links(self) -> Links:
        pairs = KDTree(self.positions, balanced_tree=False).query_pairs(
            self.space.radius, output_type="ndarray"
        )
        return undirected_links(pairs[:, 0], pairs[:, 1], len(self.unfolded))
