"""Runtime, memory, the sparsity of A - K, the l1 error and the gap of what plugin.py registers."""

from relaxbench.testing import plugin_benchmarks

INSTANCES = {
    "planted": "planted:sizes=12+12+8,noise=0.2,seed=1",
    "lemma1": "lemma1:sizes=8+8+8+8,gamma=0.25",
}

Cost, Quality = plugin_benchmarks("plugin.py", INSTANCES)
