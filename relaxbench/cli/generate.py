"""relaxbench generate"""

from pathlib import Path

import click

from relaxbench.cli import arguments, output
from relaxbench.errors import InputError


@click.command("generate")
@click.argument("spec")
@click.option(
    "--out", required=True, type=arguments.PATH, metavar="FILE", help="A .csv or .npy file."
)
@click.option(
    "--labels", type=arguments.PATH, metavar="FILE.csv", help="Save the true clustering too."
)
@arguments.max_nodes_option
@arguments.create_plugin_option()
def generate_command(spec: str, out: Path, labels: Path | None, max_nodes: int) -> None:
    """Write a generated instance: a matrix, points, or an edge list if large and sparse."""
    from relaxbench.instances.spec import Spec
    from relaxbench.io.options import LoadOptions
    from relaxbench.io.output_formats import GENERATED_INSTANCE, LABELS
    from relaxbench.io.output_guard import Output
    from relaxbench.io.writing import write_instance, write_labels

    outputs = [Output("out", out, GENERATED_INSTANCE), Output("labels", labels, LABELS)]
    output.validate_command_outputs(outputs)
    instance = Spec.from_string(spec, max_nodes).generate_instance(LoadOptions(max_nodes=max_nodes))
    output.validate_command_outputs(outputs, instance)
    if labels and instance.truth is None:
        raise InputError(
            f"--labels requires ground-truth labels, but {spec} has no true clustering"
        )
    write_instance(out, instance)
    if labels and instance.truth is not None:
        write_labels(labels, instance.nodes, instance.truth)
    output.print_notice(f"wrote {out}: {instance.n} nodes")
