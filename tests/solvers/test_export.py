"""Exported files have the relaxation's optimum when other programs solve them."""

import re
import shutil
import subprocess
from pathlib import Path

import highspy
import numpy as np
import pytest

import relaxbench
from relaxbench.pipeline.relax import list_programs
from relaxbench.plugins import Box, Relaxation, register
from relaxbench.solvers import SOLVERS
from tests.io.test_output_guard import limit_file_size, posix_only

SPEC = "planted:sizes=4+3+3,noise=0.35,fractional=true,seed=1"
POINTS = "balls:size=4,dimension=4,separation=1"
CONIC_PROGRAMS = [
    pytest.param(program, id=f"{program.relaxation.name}-{program.mu or program.objective}")
    for program in list_programs()
    if SOLVERS["clarabel"].is_supported(program)
]


def require_executable(name):
    if not shutil.which(name):
        pytest.skip(SOLVERS[name].unavailable())


def parse_factor(text):
    """Return the factor in `text`, such as −8 for "optimum is minus 8 times that of the file"."""
    minus_sign, magnitude = re.search(
        r"is (minus )?(?:(\S+) times )?that of the file", text
    ).groups()
    return (-1 if minus_sign else 1) * float(magnitude or 1)


def export_file(cli, source, path, **options):
    """Export `source` to `path` through `cli` with `options`, and return the printed factor."""
    flags = [
        argument for name, value in options.items() if value for argument in (f"--{name}", value)
    ]
    command_result = cli("export", source, *flags, "--out", path)
    assert command_result.status == 0, command_result.err
    return parse_factor(command_result.err)


def solve_with_csdp(path):
    """Return CSDP's primal and dual objective values for the file at `path`."""
    log = subprocess.run(["csdp", path], capture_output=True, text=True, check=False).stdout
    return np.array(re.findall(r"objective value: (\S+)", log), float)


def solve_mps(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(path) == highspy.HighsStatus.kOk
    highs.run()
    return highs.getObjectiveValue()


def register_scaled_rows(name, scale):
    def build_constraints(matrix):
        return [
            scale * matrix.sum(axis=1) <= scale * 2,
            scale * (matrix[0, 1] + matrix[4, 5]) == scale * 0.5,
        ]

    register(Relaxation(name, "", box=Box.UNIT, constraints=build_constraints))


@pytest.mark.slow
@pytest.mark.parametrize("program", CONIC_PROGRAMS)
def test_csdp_optimum_matches_clarabel(cli, program):
    require_executable("csdp")
    source = POINTS if program.relaxation.normalized else SPEC
    options = {"relaxation": program.relaxation.name, "objective": program.objective}
    factor = export_file(cli, source, "program.dat-s", **options, mu=program.mu)
    expected = relaxbench.solve(source, solver="clarabel", tol=1e-7, **options, mu=program.mu).value
    assert factor * solve_with_csdp("program.dat-s") == pytest.approx(
        [expected, expected], rel=1e-5, abs=1e-6
    )


@pytest.mark.parametrize("scale", [1e-4, 1, 1e3, 1e6])
def test_sdpa_defaults_solve_k_means_at_any_scale(cli, scale):
    require_executable("sdpa")
    points = np.random.default_rng(0).random((20, 3))
    np.save("points.npy", scale * points)
    factor = export_file(cli, "points.npy", "program.dat-s", kind="k-means", clusters=3)
    assert parse_factor(Path("program.dat-s").read_text().partition("\n")[0]) == factor
    subprocess.run(["sdpa", "program.dat-s", "out.txt"], capture_output=True, check=True)
    objective_values = re.findall(r"objVal(?:Primal|Dual)\s*= (\S+)", Path("out.txt").read_text())
    unscaled_instance = relaxbench.load(points, kind="k-means", clusters=3)
    expected = relaxbench.solve(unscaled_instance, solver="clarabel", tol=1e-7).value
    assert factor * np.array(objective_values, float) / scale**2 == pytest.approx(
        [expected] * 2, rel=1e-4
    )


def test_psd_max_norm_export_has_expected_sdpa_header(cli):
    assert export_file(cli, SPEC, "program.dat-s", relaxation="psd-max-norm") == -1
    assert Path("program.dat-s").read_text().splitlines()[1:4] == ["11", "2", "10 -1"]


@pytest.mark.parametrize("objective", ["linear", "absolute"])
def test_mps_optimum_matches_clarabel(cli, objective):
    options = {"relaxation": "triangle-lp", "objective": objective}
    assert export_file(cli, SPEC, "program.mps", **options) == 1
    expected = relaxbench.solve(SPEC, solver="clarabel", tol=1e-7, **options).value
    assert solve_mps("program.mps") == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("scale", [1e-10, 1e15, 1e25])
def test_export_optimum_is_invariant_to_row_scale(cli, scale):
    register_scaled_rows("unscaled", 1)
    register_scaled_rows("scaled", scale)
    expected = relaxbench.solve(SPEC, relaxation="unscaled", solver="clarabel", tol=1e-7).value
    export_file(cli, SPEC, "program.mps", relaxation="scaled")
    assert solve_mps("program.mps") == pytest.approx(expected, rel=1e-6)
    require_executable("csdp")
    factor = export_file(cli, SPEC, "program.dat-s", relaxation="scaled")
    assert factor * solve_with_csdp("program.dat-s") == pytest.approx([expected] * 2, rel=1e-5)


@pytest.mark.parametrize(
    ("constraints", "expected_text"),
    [
        (lambda matrix: [matrix[0, 1] + 1e-12 * matrix[1, 2] <= 1], "1.0e-12"),
        (lambda matrix: [matrix[0, 1] + matrix[1, 2] <= 1e30], "1.0e+30"),
    ],
)
def test_mps_export_rejects_out_of_range_coefficients(cli, tmp_path, constraints, expected_text):
    register(Relaxation("extreme", "", box=Box.UNIT, constraints=constraints))
    command_result = cli("export", SPEC, "--relaxation", "extreme", "--out", "program.mps")
    assert (command_result.status, list(tmp_path.iterdir())) == (2, [])
    assert expected_text in command_result.err


@posix_only
@pytest.mark.parametrize("file_name", ["program.mps", "program.dat-s"])
def test_failed_write_preserves_previous_file(cli, tmp_path, file_name):
    export_file(cli, SPEC, file_name, relaxation="triangle-lp")
    previous_content = Path(file_name).read_bytes()
    with limit_file_size(len(previous_content) * 4):
        command_result = cli(
            "export", "planted:sizes=30", "--relaxation", "triangle-lp", "--out", file_name
        )
    assert (command_result.status, "File too large" in command_result.err) == (2, True)
    assert (list(tmp_path.iterdir()), Path(file_name).read_bytes()) == (
        [tmp_path / file_name],
        previous_content,
    )


def test_mps_export_succeeds_without_temporary_directory(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    export_file(cli, SPEC, "program.mps", relaxation="triangle-lp")
    assert Path("program.mps").read_text().endswith("ENDATA\n")


@pytest.mark.parametrize(
    ("arguments", "expected_message"),
    [
        (["lemma1", "--out", "x.txt"], ".dat-s"),
        (["lemma1", "--out", "x.mps"], "doubly-nonnegative is not a linear program"),
        (["lemma1", "--relaxation", "star-sdp"], "no conic form of polynomial size"),
        (["lemma1", "--option", "iterations=3"], "unknown doubly-nonnegative option"),
        (["planted:sizes=201", "--relaxation", "triangle-lp"], "expected at most 200 nodes"),
    ],
)
def test_unsupported_export_is_rejected(cli, tmp_path, arguments, expected_message):
    command_result = cli("export", "--out", "x.dat-s", *arguments)
    assert (command_result.status, list(tmp_path.iterdir())) == (2, [])
    assert expected_message in command_result.err
