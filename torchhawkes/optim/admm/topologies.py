"""Who talks to whom."""

import itertools
from collections.abc import Sequence
from typing import Any

TOPOLOGIES = ("complete", "star", "biregular", "ring", "chord", "tree", "chain")

Edges = Sequence[Sequence[int]]


class Topology:
    """A connected bipartite graph. Worker 0 is on the left, which moves first in a round.

    Attributes:
        parents, children: A spanning tree from worker 0, along which totals are taken.
    """

    def __init__(self, kind: str | Edges, workers: int) -> None:
        import networkx

        graph = networkx.empty_graph(workers)
        try:
            graph.add_edges_from(
                _named(kind, workers) if isinstance(kind, str) else map(tuple, kind)
            )
        except (TypeError, networkx.NetworkXError):
            raise ValueError(f"topology={kind!r} must be a name, or pairs of ranks.") from None
        if not (
            len(graph) == workers and networkx.is_connected(graph) and networkx.is_bipartite(graph)
        ):
            raise ValueError(
                f"topology={kind!r} must join the workers 0..{workers - 1}, with no cycle of odd "
                "length. Use 'complete' or 'chain', which suit any number."
            )
        depths = networkx.shortest_path_length(graph, 0)
        self.workers, self.num_edges = workers, graph.number_of_edges()
        self.neighbours = [sorted(graph[rank]) for rank in range(workers)]
        self.is_left = [depths[rank] % 2 == 0 for rank in range(workers)]
        self.parents: dict[int, int] = dict(networkx.bfs_predecessors(graph, 0))
        self.children = [
            [n for n in own if self.parents.get(n) == rank]
            for rank, own in enumerate(self.neighbours)
        ]

    @property
    def right_degree(self) -> int:
        """The most neighbours that a worker on the right has, or one."""
        pairs = zip(self.neighbours, self.is_left, strict=True)
        return max((len(own) for own, is_left in pairs if not is_left), default=1)


def _named(name: str, count: int) -> list[Any]:
    if name not in TOPOLOGIES:
        raise ValueError(f"topology={name!r} is not known. Use one of {TOPOLOGIES}, or edges.")
    chain = list(itertools.pairwise(range(count)))
    if name == "chain" or count <= 2:
        return chain
    if name == "complete":
        return list(itertools.product(range(0, count, 2), range(1, count, 2)))
    if name == "star":
        return [(0, rank) for rank in range(1, count)]
    if name == "tree":  # no worker has more than three neighbours
        return [((rank - 1) // 2, rank) for rank in range(1, count)]
    ring, across = [*chain, (count - 1, 0)], (count // 2 - 1) | 1
    if name == "ring":
        return ring
    if name == "chord":  # the longest that keeps it bipartite
        return [*ring, (0, across)]
    step = max(3, (count // 4) | 1)
    return ring + [(rank, (rank + step) % count) for rank in range(0, count, 2)]
