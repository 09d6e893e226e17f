"""`cluster` on a sparse signed graph with planted clusters, to a fixed gap."""

import relaxbench

from .common import set_metadata

_GAP = 0.02


def _format_spec(n: int) -> str:
    """Return the spec of a graph with `n` nodes and 4n edges, of which 4% have the wrong sign."""
    return f"sbm:sizes=2x{n // 2},p=0.96,q=0.04,observed={8 / n},shuffle=true"


class Sparse:
    params = ([30_000],)
    param_names = ("n",)
    timeout = 300
    rounds, number, repeat, warmup_time = 1, 1, 1, 0

    def setup(self, n: int) -> None:
        try:
            self.instance = relaxbench.load(_format_spec(n))
        except relaxbench.InputError as error:  # the commit does not support a graph this large
            raise NotImplementedError(str(error)) from None
        relaxbench.cluster(_format_spec(3000), gap=0.5)

    @set_metadata()
    def time_cluster(self, n: int) -> None:
        assert relaxbench.cluster(self.instance, gap=_GAP, time_limit=200).status == "solved"

    @set_metadata()
    def peakmem_cluster(self, n: int) -> None:
        assert relaxbench.cluster(self.instance, gap=_GAP, time_limit=200).status == "solved"
