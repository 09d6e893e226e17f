"""A pytest plug-in for the flag `--benchmark`. Without that, a benchmark runs once, untimed."""

import pytest

# The options of pytest-benchmark that require timings.
_TIMING_OPTIONS = (
    *("enable", "only", "json", "save", "autosave"),
    *("compare", "compare_fail", "histogram", "cprofile"),
)


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--benchmark", action="store_true", help="Time every relaxation and solver.")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config: pytest.Config) -> None:
    if not config.pluginmanager.hasplugin("benchmark"):
        raise pytest.UsageError("pytest-benchmark is required: pip install pytest-benchmark")
    option = config.option
    has_timing_option = any(getattr(option, f"benchmark_{name}") for name in _TIMING_OPTIONS)
    if not (option.benchmark or has_timing_option):
        option.benchmark_disable = True
