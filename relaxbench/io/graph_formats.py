"""Readers of the text formats of graphs that have a specification."""

import io
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from importlib.util import find_spec
from typing import Any
from xml.etree import ElementTree

import numpy as np

from relaxbench.errors import (
    InputError,
    UnavailableError,
    convert_read_errors,
    format_missing_extra,
)
from relaxbench.io.content import UNPACKED_LIMIT, Text
from relaxbench.io.delimited import read_table, split_line
from relaxbench.io.edge_tables import read_edges
from relaxbench.io.headings import has_endpoint_headings, is_negative_word, map_sign_words
from relaxbench.io.objects import assign_attribute_weights, read_graph
from relaxbench.io.options import Kind, LoadOptions, Repeats, format_options
from relaxbench.io.raw import RawEdges, format_count, quote_list, quote_text
from relaxbench.io.table import Table, create_encoder, is_number, is_plain_number, is_text
from relaxbench.model.instance import build_node_names
from relaxbench.model.limits import check_edge_count, check_node_count

MULTICUT_DESCRIPTION = "MULTICUT file"
KONECT_HEADER = r"\s*%\s*(sym|asym|bip)\b[ \t]*(\w*)"
GML_START = r"(?m)^[ \t]*graph\s*\["
PAJEK_VERTICES = r"(?im)^[ \t]*\*vertices[ \t]+([0-9]{1,30})(?:[ \t]+([0-9]{1,30}))?"
XML_TAG = r"<(?:[\w.-]+:)?"
# An optional line that counts the nodes, then two nodes and a dict of attributes.
NETWORKX_START = (
    r"\A\s*(?:(#\s*)?([0-9]{1,18})[ \t]*\n\s*)?[^{\n]*[\s,;]\{(?:'.*)?\}[ \t]*(?:\n|\Z)"
)
_NETWORKX_ATTRIBUTE = re.compile(
    r"'([^']*)': (?:np\.\w+\(|np\.(?=True|False))?"
    r"""('[^']*'|"[^"]*"|\{[^}]*\}|\[[^]]*\]|[^,)\s_]+)"""
)
_METIS_HEADER = re.compile(
    r"(?:[ \t]*(?:%.*)?\n)*[ \t]*([0-9]{1,18})[ \t]+([0-9]{1,18})"
    r"(?:[ \t]+([01]{1,3})(?:[ \t]+([0-9]{1,4}))?)?[ \t]*(?:\n|$)"
)
# Whether each Pajek section of links is directed. Infomap's `*Links` has no direction.
_PAJEK_DIRECTED = {"*edges": False, "*edgeslist": False, "*links": None} | dict.fromkeys(
    ("*arcs", "*arcslist", "*matrix"), True
)
_PAJEK_VERTEX_DATA = ("*partition", "*vector", "*permutation", "*cluster")


def _parse_node(cell: str, line_number: int, n: int) -> int:
    """Return the index of the node whose number, from 1 to `n`, is in `cell`."""
    if not (cell.isdecimal() and len(cell) < 19 and 1 <= int(cell) <= n):
        raise InputError(
            f"line {line_number} contains {quote_text(cell)}; expected a node number from 1 to {n}"
        )
    return int(cell) - 1


def _check_edge_count_matches(
    declared_count: int, actual_count: int, alternative_counts: tuple[float, ...] = ()
) -> None:
    if declared_count not in (actual_count, *alternative_counts):
        raise InputError(
            f"the header declares {format_count(declared_count, 'edge')}, got {actual_count:,}"
        )


def read_dimacs(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in the DIMACS or PACE file `text`.

    The forms are `p edge N M` with `e u v [weight]`, `p sp` with `a u v length`, and `p cep`.
    """
    lines = text.enumerate_lines(("c", "n "))
    problem_line = lines and re.fullmatch(
        r"p\s+([a-z]+)\s+([0-9]{1,30})\s+([0-9]{1,30})", lines[0][1]
    )
    if not problem_line:
        raise InputError(
            "the problem line is missing; expected `p edge NODES EDGES` (DIMACS) or `p cep` (PACE)"
        )
    n, is_pace = int(problem_line[2]), problem_line[1] == "cep" or options.format == "pace"
    check_node_count(n, options.max_sparse_nodes)
    pattern = re.compile(
        r"(\S+)\s+(\S+)()" if is_pace else r"(?:[ea]\s+)?+(\S+)\s+(\S+)(?:\s+(\S+))?"
    )
    endpoints, weights = [], []
    for line_number, line in lines[1:]:
        if (match := pattern.fullmatch(line)) is None:
            raise InputError(
                f"line {line_number} is {quote_text(line)}; expected two node numbers from 1 to {n}"
            )
        endpoints.append(
            (_parse_node(match[1], line_number, n), _parse_node(match[2], line_number, n))
        )
        if match[3] and is_plain_number(match[3]):
            weights.append(float(match[3]))
        if (match[3] or weights) and len(weights) < len(endpoints):
            raise InputError(
                f"line {line_number}: expected a numeric weight on all edges or on none, "
                f"got {quote_text(line)}"
            )
    # Published DIMACS files differ on whether M and the lines count an edge once or twice.
    edge_count = len(endpoints)
    _check_edge_count_matches(
        int(problem_line[3]), edge_count, () if is_pace else (2 * edge_count, edge_count / 2)
    )
    sources, targets = np.array(endpoints, int).reshape(-1, 2).T
    return RawEdges(
        build_node_names(n, 1), sources, targets, np.array(weights) if weights else None,
        "PACE graph" if is_pace else "DIMACS graph",
        distance_evidence="under 'p sp'" if problem_line[1] == "sp" else None,
        directed=False if is_pace else None,
    )  # fmt: skip


def is_metis(text: Text) -> bool:
    """Return whether `text` is a valid METIS file. Its header alone is ambiguous with an edge."""
    if (header := _METIS_HEADER.match(text.body)) and int(header[2]):
        n, line_count = int(header[1]), text.body.count("\n", header.end()) + 1
        if 0 < n <= line_count <= n + text.body.count("%") + text.body.count("\n\n") + 2:
            with suppress(InputError):
                return bool(read_metis(text, LoadOptions(max_nodes=n)))
    return False


def read_metis(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in METIS `text`: `n m [fmt [ncon]]`, then one neighbor line per node.

    The digits of fmt specify whether a line starts with the node size, whether `ncon` node weights
    follow, and whether each neighbor has a weight.
    """
    if (header := _METIS_HEADER.match(text.body)) is None:
        raise InputError(
            "a METIS file must start with the node count and the edge count, "
            f"got {quote_text(text.body.lstrip())}"
        )
    n = int(header[1])
    check_node_count(n, options.max_sparse_nodes)
    has_size, has_node_weights, has_weights = (digit == "1" for digit in (header[3] or "").zfill(3))
    skipped_cell_count = has_size + has_node_weights * int(header[4] or 1)
    lines = Text(text.body[header.end() :].rstrip()).split_lines()
    numbered_lines = enumerate(lines, text.body.count("\n", 0, header.end()) + 1)
    rows = [
        (line_number, line)
        for line_number, line in numbered_lines
        if not line.lstrip().startswith("%")
    ]
    if len(rows) > n:
        raise InputError(
            f"the header declares {format_count(n, 'node')}, got {len(rows):,} node lines"
        )
    arcs: dict[tuple[int, int], float] = {}
    for node, (line_number, line) in enumerate(rows):
        cells = line.split()
        neighbors = cells[skipped_cell_count :: 1 + has_weights]
        weights = cells[skipped_cell_count + 1 :: 2] if has_weights else ["1"] * len(neighbors)
        if len(weights) < len(neighbors) or not all(map(is_plain_number, weights)):
            raise InputError(
                f"line {line_number} must have a numeric weight after each neighbor, "
                f"got {quote_text(line)}"
            )
        for cell, weight in zip(neighbors, weights, strict=True):
            arcs[node, _parse_node(cell, line_number, n)] = float(weight)
    for (u, v), value in arcs.items():
        if arcs.get((v, u)) != value:
            raise InputError(
                f"the adjacency lists of nodes {u + 1} and {v + 1} are inconsistent: the edge has "
                f"weight {value:g} at node {u + 1}, and {arcs.get((v, u), 'no entry')} at node "
                f"{v + 1}"
            )
    pairs = [(u, v) for u, v in arcs if u < v]
    _check_edge_count_matches(int(header[2]), len(pairs))
    sources, targets = np.array(pairs, int).reshape(-1, 2).T
    values = np.array([arcs[pair] for pair in pairs]) if has_weights else None
    notes = ["node weights ignored"] if skipped_cell_count else []
    return RawEdges(
        build_node_names(n, 1), sources, targets, values, "METIS graph", notes, directed=False
    )


def read_pajek(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in Pajek `text`: `*Vertices n`, then edges, arcs, lists or a matrix.

    `*Vertices n k` declares two modes: the matrix has a row for each of the first k vertices, and
    a column for each of the others. Partitions and vectors are ignored.
    """
    if (declaration := re.search(PAJEK_VERTICES, text.body)) is None:
        raise InputError("a Pajek file requires a line `*Vertices n`")
    n, first_mode_size = int(declaration[1]), int(declaration[2] or 0)
    check_node_count(n, options.max_sparse_nodes)
    names, notes = list(build_node_names(n, 1)), list(text.notes)
    links: list[tuple[int, int, float]] = []
    directions: set[bool | None] = set()
    for section, rows in _iter_pajek_sections(text):
        if section == "*vertices":
            for line_number, (cell, *label_cells) in zip(rows.row_labels, rows, strict=True):
                names[_parse_node(cell, line_number, n)] = label_cells[0] if label_cells else cell
        elif len(rows):
            directions.add(_PAJEK_DIRECTED[section] and not first_mode_size)
            links += _iter_pajek_links(section, rows, n, first_mode_size)
    if len(set(names)) < n:
        names = list(build_node_names(n, 1))
        notes.append("nodes named by their numbers, as labels repeat")
    if {True, False} <= directions:
        if options.directed:
            raise InputError(
                f"the file has both edges and arcs, "
                f"so {format_options(directed=True)} cannot be applied"
            )
        notes.append("arcs taken as edges")
    sources, targets, weights = np.array(links).reshape(-1, 3).T
    return RawEdges(
        names, sources.astype(int), targets.astype(int), None if (weights == 1).all() else weights,
        "Pajek network", notes, directed=directions.pop() if len(directions) == 1 else False,
    )  # fmt: skip


def _iter_pajek_sections(text: Text) -> Iterator[tuple[str, Table]]:
    """Yield the name and the rows of each section of `text`, a single Pajek network."""
    lines = text.enumerate_lines(("%", "#"))
    starts = [index for index, (_, line) in enumerate(lines) if line.startswith("*")]
    previous_name, has_network, relations = "", False, set()
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        (line_number, heading), body = lines[start], lines[start + 1 : end]
        name, *arguments = heading.lower().split()
        rows = Table(
            [line for _, line in body], [line_number for line_number, _ in body], split_line
        )
        if name == "*vertices" and previous_name not in _PAJEK_VERTEX_DATA:
            if has_network:
                raise InputError(
                    f"line {line_number} starts a second network; save a single network"
                )
            has_network = True
            yield name, rows
        elif name in _PAJEK_DIRECTED:
            relations.update([word for word in arguments if word.startswith(":") and body][:1])
            if len(relations) > 1:
                raise InputError(
                    f"line {line_number} starts a second relation; save a single relation, or a "
                    "signed edge list"
                )
            yield name, rows
        elif name not in ("*vertices", "*network", "*description", *_PAJEK_VERTEX_DATA):
            raise InputError(
                f"line {line_number}: the section {quote_text(heading.split()[0])} is not supported"
            )
        previous_name = name
    if not has_network:
        raise InputError(
            "the Pajek file contains no network: expected a *Vertices section outside "
            "partitions and vectors"
        )


def _iter_pajek_links(
    section: str, rows: Table, n: int, first_mode_size: int
) -> Iterator[tuple[int, int, float]]:
    for index, (line_number, cells) in enumerate(zip(rows.row_labels, rows, strict=True)):
        if section == "*matrix":
            shape, entries = (
                (first_mode_size or n, n - first_mode_size),
                rows.parse_row(index, cells),
            )
            if (len(rows), len(entries)) != shape:
                raise InputError(
                    f"line {line_number} does not match the shape of a {shape[0]} x {shape[1]} "
                    f"matrix: got {len(rows)} rows and {len(entries)} entries"
                )
            yield from (
                (index, first_mode_size + int(j), entries[j]) for j in np.flatnonzero(entries)
            )
        elif section.endswith("list"):
            source, *targets = (_parse_node(cell, line_number, n) for cell in cells)
            yield from ((source, target, 1.0) for target in targets)
        else:
            source, target = (_parse_node(cell, line_number, n) for cell in [*cells, ""][:2])
            # Drawing attributes, such as `c Blue`, are key-value pairs, and not weights.
            weight = "1" if len(cells) < 3 or (is_text(cells[2]) and cells[3:]) else cells[2]
            if not is_number(weight):
                raise InputError(
                    f"line {line_number} has {quote_text(weight)}, which is not a numeric weight"
                )
            yield source, target, rows.parse_cell(index, 2, weight)


def read_sif(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in the SIF file `text`, whose lines have a source, a relation and targets.

    The separator is a tab if `text` contains one, and otherwise white space.
    """
    separator, notes = "\t" if "\t" in text.body else None, list(text.notes)
    lines = text.enumerate_lines()
    rows = [(i, list(filter(None, split_line(line, separator, False)))) for i, line in lines]
    header = rows[0][1]
    has_header_cells = len(rows) > 1 and len(header) > 2 and has_endpoint_headings(header)
    if has_header_cells and all(set(header).isdisjoint(cells) for _, cells in rows[1:]):
        notes.append(f"line {rows.pop(0)[0]} taken as a header")
    encoder, endpoints, relations = create_encoder(), [], []
    for line_number, (source, *other_cells) in rows:
        if len(other_cells) == 1:
            raise InputError(
                f"line {line_number} has a relation, {quote_text(other_cells[0])}, but no second "
                "node"
            )
        if (
            len(other_cells) > 2
            and is_plain_number(other_cells[-1])
            and not is_plain_number(source)
        ):
            hint = format_options(columns=["1", "3", str(len(other_cells) + 1)])
            raise InputError(
                f"line {line_number} ends in the number {other_cells[-1]:.40}, but SIF has no "
                f"weights; if the number is a weight, pass {hint}"
            )
        source_index, *neighbors = map(encoder.__getitem__, (source, *other_cells[1:]))
        endpoints += [(source_index, neighbor) for neighbor in neighbors]
        relations += other_cells[:1] * len(neighbors)
        check_edge_count(len(endpoints))
    sources, targets = np.array(endpoints, int).reshape(-1, 2).T
    edges = RawEdges(list(encoder), sources, targets, None, "SIF network", notes)
    relation_types = list(dict.fromkeys(relations))
    relation_list, is_numeric = (
        quote_list(relation_types),
        all(map(is_plain_number, relation_types)),
    )
    if (
        weight_by_relation := {relation: float(relation) for relation in relation_types}
        if is_numeric
        else map_sign_words(relation_types)
    ):
        edges.weights = np.array([weight_by_relation[relation] for relation in relations])
    elif any(map(is_negative_word, relation_types)) and options.kind != Kind.GRAPH:
        raise InputError(
            f"of the relations {relation_list}, some are negative and the others have an unknown "
            "sign; replace the relation names with the weights 1 and -1, or pass "
            f"{format_options(kind='graph')} to read every relation as an edge"
        )
    elif len(relation_types) > 1:
        notes.append(f"every relation taken as an edge: {relation_list}")
    return edges


def read_konect(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in KONECT `text`: `% sym signed`, optional sizes, `u v [weight [time]]`.

    The second word defines the meaning of repeated lines (Kunegis, "Handbook of Network Analysis").
    """
    table = read_table(text)
    structure, weighting = re.findall(KONECT_HEADER, text.body[:65536])[0]
    if structure == "bip":
        if options.bipartite is False:
            raise InputError(
                f"{format_options(bipartite=False)} cannot be applied to a bipartite KONECT file, "
                "which has two separate id sets"
            )
        options = replace(options, bipartite=True)
    size_match = re.search(r"(?m)^%\s*[0-9]+\s+([0-9]{1,18})\s+\1$", "\n".join(table.comments[:2]))
    header = ["source", "target", "weight", "time"][: table.width]
    edges = read_edges(table, options, header, size_match and int(size_match[1]))
    edges.description, edges.directed = "KONECT edge list", structure == "asym"
    edges.is_multigraph = weighting in ("positive", "multiposweighted", "multisigned")
    edges.kind = Kind.SIGNED if weighting in ("signed", "multisigned") else None
    if structure == "sym" and (edges.is_multigraph or weighting == "dynamic"):
        edges.sources, edges.targets = np.sort([edges.sources, edges.targets], axis=0)
    if weighting in ("weighted", "multiweighted"):  # ratings use an interval scale
        edges.notes.append("ratings taken as they stand, though KONECT gives their 0 no meaning")
    if weighting != "dynamic":
        return edges
    if edges.weights is None or (np.abs(edges.weights[edges.sources != edges.targets]) != 1).any():
        raise InputError("each line of a dynamic KONECT file must have +1 or -1 in column 3")
    times = np.nan_to_num(table.build_columns(min_count=4)[3].parse_numbers())
    reverse_time_order = np.argsort(times, kind="stable")[::-1]
    keys = edges.sources.astype(np.int64) * len(edges.nodes) + edges.targets
    last_events = reverse_time_order[np.unique(keys[reverse_time_order], return_index=True)[1]]
    retained_indices = last_events[
        edges.weights[last_events] > 0
    ]  # +1 adds an edge, and −1 removes it
    notes = [*table.notes, "the edges that are present after the last event"]
    return replace(
        edges,
        sources=edges.sources[retained_indices],
        targets=edges.targets[retained_indices],
        weights=None,
        notes=notes,
    )


def read_multicut(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges `u v cost` in MULTICUT `text`. Costs are signed, and repeats are summed."""
    table = read_table(replace(text, body=re.sub(r"\A(\s*)MULTICUT\b", r"\1", text.body)))
    edges = read_edges(table, options, ["source", "target", "weight"])
    if edges.weights is None and not options.columns:
        raise InputError(
            "each line of a MULTICUT file must contain two nodes and a cost, "
            f"got {table.quote_row(0)}"
        )
    return replace(
        edges, description=MULTICUT_DESCRIPTION, used_columns="",
        directed=False, kind=Kind.SIGNED, repeats=Repeats.SUM,
    )  # fmt: skip


def read_networkx_edges(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in `text` from networkx's `write_edgelist`. No dict is evaluated."""
    comment_marker, count_text = re.findall(NETWORKX_START, text.body[:65536])[0]
    lines, rows, attributes = text.enumerate_lines()[bool(count_text) :], [], []
    for line_number, line in lines:
        match = re.fullmatch(r"([^{]*)[\s,;]\{(|'.*)\}", line)
        rows.append(match[1].split(line[match.end(1)].strip(" ") or None) if match else [])
        if match is None or len(rows[-1]) != 2:
            raise InputError(
                f"line {line_number} must contain two nodes and an attribute dict; a name with a "
                f"space requires another delimiter; got {quote_text(line)}"
            )
        items = _NETWORKX_ATTRIBUTE.findall(match[2])
        attributes.append({name: value.strip("'\"") for name, value in items if value != "None"})
    line_numbers = [line_number for line_number, _ in lines]
    table = Table(
        rows, line_numbers, comments=[comment_marker + count_text], notes=list(text.notes)
    )
    node_count = int(count_text) if count_text and not comment_marker else None
    edges = read_edges(table, replace(options, columns=None), ["source", "target"], node_count)
    assign_attribute_weights(edges, attributes, options)
    return replace(edges, description="networkx edge list")


def read_gml(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in the GML file `text`, normalized for networkx's parser."""
    networkx = _import_networkx(text, r"\bnode\s*\[", options)
    # networkx parses 2e-05 as the integer 2, so insert a decimal point into the mantissa.
    pattern = r'("[^"]*")|(?<![\w.])(\d+)([eE][-+]?\d+)\b'
    body = re.sub(pattern, lambda match: match[1] or f"{match[2]}.0{match[3]}", text.body)
    if not re.search(r"\bmultigraph\s", body):  # allow undeclared parallel edges
        body = re.sub(GML_START, "graph [ multigraph 1", body, count=1)
    with convert_read_errors("GML file"):
        graph = networkx.parse_gml(body, label="id")
    return _read_labeled_graph(graph, "GML graph", options)


def read_graphml(text: Text, options: LoadOptions) -> RawEdges:
    """Return the edges in the GraphML file `text`, normalized for networkx's parser."""
    networkx = _import_networkx(text, rf"{XML_TAG}node\b", options)
    if "<!ENTITY" in text.body:
        raise InputError(
            "the file declares XML entities, which are not supported; remove the <!ENTITY "
            "declarations"
        )
    if (graph_count := len(re.findall(rf"{XML_TAG}graph[\s>]", text.body))) > 1:
        raise InputError(
            "the file contains several graphs, or nested graphs: expected 1 <graph> element, "
            f"got {graph_count}; save a single graph"
        )
    namespace = "{http://graphml.graphdrawing.org/xmlns}"
    with convert_read_errors("GraphML file"):
        # The text is decoded already, so its declared encoding no longer applies.
        root = ElementTree.fromstring(re.sub(r"\s*<\?xml[^>]*>", "", text.body, count=1))
        for element in root.iter():
            element.tag = element.tag if element.tag.startswith("{") else namespace + element.tag
            if element.tag in (f"{namespace}data", f"{namespace}default") and element.text:
                element.text = element.text.strip() or None
            if element.tag == f"{namespace}key" and element.get("for", "all") == "all":
                element.set("for", "edge")
            if element.tag == f"{namespace}key" and "yfiles.type" not in element.attrib:
                element.attrib.setdefault("attr.name", element.get("id", ""))
        graph = networkx.read_graphml(io.BytesIO(ElementTree.tostring(root)), force_multigraph=True)
    for _, _, attributes in graph.edges(data=True):
        attributes.pop("id", None)
        attributes.update(graph.graph.get("edge_default", {}) | attributes)
    return _read_labeled_graph(graph, "GraphML graph", options)


def _import_networkx(text: Text, node_pattern: str, options: LoadOptions) -> Any:
    """Validate the size of `text` and its `node_pattern` count, and return the networkx module."""
    if len(text.body) > UNPACKED_LIMIT:
        raise InputError(
            f"the file has {len(text.body):,} characters, which exceeds the limit of "
            f"{UNPACKED_LIMIT:,} for this format; save an edge list"
        )
    node_count = sum(1 for _ in re.finditer(node_pattern, text.body))
    check_node_count(node_count or 1, options.max_sparse_nodes)
    if find_spec("networkx") is None:
        raise UnavailableError(format_missing_extra("networkx", "networkx"))
    import networkx

    return networkx


def _read_labeled_graph(graph: Any, description: str, options: LoadOptions) -> RawEdges:
    """Return the edges of `graph`. Nodes are named by distinct labels or names, or else by ids."""
    nodes = list(map(str, graph))
    for attribute in ("name", "label"):
        names = [str(name) for _, name in graph.nodes(data=attribute) if name not in (None, "")]
        nodes = names if len(set(names)) == len(graph) else nodes
    return replace(read_graph(graph, options), description=description, nodes=nodes)
