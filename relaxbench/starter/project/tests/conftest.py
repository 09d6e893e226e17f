pytest_plugins = ["relaxbench.testing.pytest_plugin"]
