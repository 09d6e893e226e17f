"""Small standard graphs, which networkx provides. They have no true clustering."""

from importlib.util import find_spec

import numpy as np

from relaxbench.errors import UnavailableError, format_missing_extra
from relaxbench.instances.generator import GeneratedData, Generator
from relaxbench.options import Option

# Zachary (1977), "An information flow model for conflict and fission in small groups", and Knuth
# (1993), "The Stanford GraphBase".
_NETWORKX_FUNCTIONS = {
    "petersen": "petersen_graph",
    "karate": "karate_club_graph",
    "les-miserables": "les_miserables_graph",
}


def generate_named_graph(rng: np.random.Generator, name: str) -> GeneratedData:
    """Return the affinity matrix of the graph `name`, without its edge weights."""
    if find_spec("networkx") is None:
        raise UnavailableError(format_missing_extra("networkx", "networkx"))
    import networkx

    graph = getattr(networkx, _NETWORKX_FUNCTIONS[name])()
    return GeneratedData(networkx.to_numpy_array(graph, weight=None) + np.eye(len(graph)))


NAMED_GRAPH = Generator(
    "named-graph",
    "a standard graph from networkx",
    generate_named_graph,
    {"name": Option(str, "karate", choices=tuple(_NETWORKX_FUNCTIONS))},
    packages=("networkx",),
)
