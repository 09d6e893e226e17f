"""Any file content yields either a result or a RelaxbenchError."""

import gzip
import io
import subprocess
import sys
import zipfile
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import relaxbench
from tests.io.test_graphs import EDGE_LISTS
from tests.io.test_matrices import LABELED_MATRICES, UNLABELED_MATRICES, WRITERS
from tests.io.test_named_formats import NAMED_FORMATS

pytestmark = pytest.mark.slow

_MUTATION_TOKENS = [
    b"",
    b"\n",
    b",",
    b";",
    b" ",
    b"\t",
    b'"',
    b"#",
    b"%",
    b"*",
    b"-",
    b"0",
    b"1e999",
    b"nan",
    b"9" * 40,
    b"\xff",
    b"\0",
    b"\xc2\xb2",
]


def iter_mutants(content, mutant_count, seed=0):
    rng = np.random.default_rng(seed)
    for _ in range(mutant_count):
        mutant = bytearray(content)
        for _ in range(rng.integers(1, 4)):
            offset, token = (
                rng.integers(len(mutant) + 1),
                _MUTATION_TOKENS[rng.integers(len(_MUTATION_TOKENS))],
            )
            mutant[offset : offset + rng.choice([0, 1, len(token), 6, 60])] = token
        yield bytes(mutant)


def load_mutants(path, content, mutant_count, **options):
    outcomes = set()
    for mutant in iter_mutants(content, mutant_count):
        path.write_bytes(mutant)
        try:
            affinity = relaxbench.load(path, **options).affinity
        except relaxbench.InputError as error:
            assert "\n" not in str(error)
            outcomes.add("rejected")
        else:
            assert (affinity == affinity.T).all()
            assert 0 <= affinity.min() <= affinity.max() <= 1
    return outcomes


@pytest.mark.parametrize(
    "sample",
    [
        *LABELED_MATRICES.values(),
        *UNLABELED_MATRICES.values(),
        *EDGE_LISTS.values(),
        *NAMED_FORMATS.values(),
        "p cep 3 2\n1 2\n2 3\n",
    ],
    ids=lambda _: "",
)
def test_fuzzed_text_loads_or_raises_input_error(tmp_path, sample):
    assert load_mutants(tmp_path / "f", sample.encode() if isinstance(sample, str) else sample, 40)


@pytest.mark.extended_cases("mat")  # each load of a MATLAB file starts a process
@pytest.mark.parametrize("name", WRITERS)
def test_fuzzed_binary_file_loads_or_raises_input_error(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert load_mutants(
        tmp_path / name, (tmp_path / name).read_bytes(), 4 if "mat" in name else 150
    )


def test_fuzzed_sif_loads_or_raises_input_error(tmp_path):
    assert load_mutants(tmp_path / "f.sif", b"a pp b c\nb pd c\nd\n", 200)


@pytest.mark.parametrize(
    "format_name", ["phylip", "metis", "dimacs", "sif", "gml", "graphml", "parquet"]
)
def test_reader_rejects_or_reads_files_of_other_formats(tmp_path, format_name):
    outcomes = set()
    for sample in NAMED_FORMATS.values():
        outcomes |= load_mutants(tmp_path / "f", sample.encode(), 10, format=format_name)
    assert outcomes


@pytest.mark.extended
def test_fuzzed_certificate_never_proves_invalid_bound(tmp_path):
    instance, path = relaxbench.load("lemma1:sizes=4+4"), tmp_path / "proof"
    result = relaxbench.solve(instance, relaxation="star-sdp")
    relaxbench.save_certificate(result.certificate, path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    for name, content in members.items():
        for mutant in iter_mutants(content, 100):
            with zipfile.ZipFile(path, "w") as archive:
                for member_name, member_content in (members | {name: mutant}).items():
                    archive.writestr(member_name, member_content)
            with suppress(relaxbench.RelaxbenchError):
                assert relaxbench.check(instance, path).lower_bound <= result.disagreement


def build_npy_header(shape):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        file, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return file.getvalue()


def build_oversized_zip(name):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(name, b"0")
        archive.filelist[0].file_size = 3 * 2**30  # only the declared size is checked
    return file.getvalue()


OVERSIZED_FILES = {
    "pace": lambda: b"p cep 1000000000 0\n",
    "cplib": lambda: b"1000000000\n1 2 3\n",
    "dimacs": lambda: b"p edge 1000000000 0\n",
    "phylip": lambda: b"1000000000\nant 0 1\n",
    "metis": lambda: b"5000001 1\n2\n1\n" + b"\n" * 4_999_999,
    "counted": lambda: b"1000000000 3\n1 2 1\n2 3 1\n1 3 -1\n",
    "gml": lambda: b"graph [\n" + b"node [ id 1 ]\n" * 5_000_001 + b"]",
    "graphml": lambda: b"<graphml><graph>" + b'<node id="1"/>' * 5_000_001,
    "parquet": lambda: pd.DataFrame({"a": np.zeros(26 * 10**6, "i1")}).to_parquet(),
    "a long line in METIS": lambda: gzip.compress(b"2 1\n" + b"22 " * 4 * 10**7 + b"\n1\n", 1),
    "a long line in PHYLIP": lambda: gzip.compress(b"3\nant " + b"0.0 " * 3 * 10**7, 1),
    "pajek": lambda: b"*Vertices 1000000000\n",
    "konect": lambda: b"% sym\n% 1 1000000000 1000000000\n1 2\n",
    "mtx": lambda: (
        b"%%MatrixMarket matrix coordinate real general\n1000000000 1000000000 1\n1 1 1\n"
    ),
    "mtx entries": lambda: (
        b"%%MatrixMarket matrix coordinate real general\n3 3 900000000000\n1 1 1\n"
    ),
    "npy": lambda: build_npy_header((10**9, 10**9)),
    "gzip": lambda: gzip.compress(b"0," * 2**23) * 256,
    "npz": lambda: build_oversized_zip("A.npy"),
    "xlsx": lambda: build_oversized_zip("xl/workbook.xml"),
    "many edges": lambda: gzip.compress(b"1 2\n" * 26 * 10**6, 1),
}
_MEMORY_LIMITED_MAIN = (
    "import resource as r; r.setrlimit(r.RLIMIT_AS, (2**31, 2**31)); import relaxbench.__main__"
)


@pytest.mark.extended
@pytest.mark.parametrize("case_name", OVERSIZED_FILES)
def test_oversized_declared_sizes_are_rejected_within_2_gb(tmp_path, case_name):
    (tmp_path / "f").write_bytes(OVERSIZED_FILES[case_name]())
    process = subprocess.run(
        [sys.executable, "-c", _MEMORY_LIMITED_MAIN, "cluster", tmp_path / "f"],
        capture_output=True,
        text=True,
    )
    assert process.returncode == 2
    assert process.stderr.count("\n") == 1
    assert "limit" in process.stderr or "declares" in process.stderr


def test_long_line_in_sif_is_rejected(tmp_path):
    (tmp_path / "g.sif").write_text("a pp " + "b " * 2_100_000)
    with pytest.raises(relaxbench.InputError, match="limit of 4,000,000 characters"):
        relaxbench.load(tmp_path / "g.sif")


def test_repeated_text_in_parquet_is_not_copied(tmp_path):
    """A copy of the 100,000-character name in each of the 40,000 rows would use 4 GB."""
    names = pa.DictionaryArray.from_arrays(np.zeros(40_000, "i4"), ["x" * 100_000])
    table = pa.table({"source": names, "target": ["y"] * len(names)})
    pq.write_table(table, tmp_path / "f", store_schema=False)
    process = subprocess.run(
        [sys.executable, "-c", _MEMORY_LIMITED_MAIN, "cluster", tmp_path / "f"],
        capture_output=True,
        text=True,
    )
    assert "2 nodes" in process.stderr


def test_oversized_certificate_is_rejected(tmp_path):
    (tmp_path / "proof").write_bytes(build_oversized_zip("header.json"))
    with pytest.raises(relaxbench.InputError, match="unpacks to more than"):
        relaxbench.check(np.eye(3), tmp_path / "proof")


def test_max_nodes_sets_the_node_limit():
    with pytest.raises(relaxbench.InputError, match="increase max_nodes"):
        relaxbench.load(np.eye(5), max_nodes=4)
