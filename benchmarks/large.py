"""admm at sizes that the conic solvers do not reach, and the stages around it."""

import relaxbench

from .common import set_metadata, solve_or_skip

_METHOD = "doubly-nonnegative/admm"


def _format_spec(n: int) -> str:
    return f"planted:sizes=10x{n // 10},noise=0.25"


class Large:
    params = ([500, 2000],)
    param_names = ("n",)
    timeout = 300
    rounds, number, repeat, warmup_time = 1, 1, 2, 0

    def setup(self, n: int) -> None:
        solve_or_skip("planted:sizes=3+3", _METHOD)

    @set_metadata()
    def time_admm(self, n: int) -> None:
        assert solve_or_skip(_format_spec(n), _METHOD).status == "solved"

    @set_metadata()
    def peakmem_admm(self, n: int) -> None:
        assert solve_or_skip(_format_spec(n), _METHOD).status == "solved"

    @set_metadata("iterations")
    def track_iterations(self, n: int) -> float:
        return float(solve_or_skip(_format_spec(n), _METHOD).iterations)


class Stages:
    timeout = 300
    rounds = 1

    def setup(self) -> None:
        self.certificate = solve_or_skip(_format_spec(500), _METHOD, tol=1e-2).certificate
        self.instance = relaxbench.load(_format_spec(500))

    @set_metadata()
    def time_generate(self) -> None:
        relaxbench.load(_format_spec(500))

    @set_metadata()
    def time_check(self) -> None:
        relaxbench.check(self.instance, self.certificate)
