"""Bidirectional path searches in the doubled graph of `cycles`, and a binary heap.

The heaps are the rows of a preallocated array, because numba's `heapq` allocates.
"""

import numpy as np
from numpy.typing import NDArray

from relaxbench.compiled import compiled
from relaxbench.model.arrays import Integers

# The work of one heap pop, in scanned arcs.
WORK_PER_STATE = 8
# The columns of the table of arcs.
HEAD, LENGTH, PENALIZED_LENGTH, EDGE = range(4)
# A heap item is a penalized length, followed by a label of _LABEL_BITS bits.
_LABEL_BITS = 26
_LABEL_MASK = 2**_LABEL_BITS - 1
_INFINITE_LENGTH = 2 ** (62 - _LABEL_BITS)
# A label stores its state, the length and the penalized length of its path, the previous label and
# arc on that path, and its node's degree.
LABEL_FIELD_COUNT = 6
_STATE, _DISTANCE, _PRIORITY, _PARENT, _PARENT_ARC, _DEGREE = range(LABEL_FIELD_COUNT)
UNVISITED, _FORWARD, _BACKWARD = -1, 0, 1
# An arc head outside every range of states, in both layers.
EXCLUDED = -2
_PREFETCH_COUNT = 64


@compiled
def search_bidirectional_dijkstra(
    starts: Integers,
    arc_table: Integers,
    seed_states: tuple[int, int, int, bool],
    state_ranges: tuple[int, int, int, int],
    limits: tuple[int, int, int],
    visiting_side: Integers,
    state_labels: Integers,
    labels: Integers,
    heaps: Integers,
) -> tuple[int, int, int, int, int]:
    """Run Dijkstra's algorithm from both endpoints of a seed edge, within `state_ranges`.

    `starts` contains the offsets of each node's arcs in `arc_table`. `seed_states` is the seed
    edge, the start states of the forward and the backward side, and `has_two_clusters`, which
    allows any number of repelling edges. `state_ranges` is two half-open ranges of states. `limits`
    is the exclusive maximum length, the optimality tolerance, and the maximum number of arc scans.

    `visiting_side` and `state_labels` map each visited state to its side and its label. Labels are
    consecutive from 0, for cache locality in `labels`. Each side uses one row of `heaps`. Return
    the forward and the backward label that meet, the arc between them or −1, the number of labels,
    and the work count.
    """
    seed, is_seed_attracting, has_two_clusters = (
        seed_states[0],
        seed_states[1] % 2 == 0,
        seed_states[3],
    )
    first_range_start, first_range_end, second_range_start, second_range_end = state_ranges
    max_length, tolerance, max_search_work = limits
    for side in (_FORWARD, _BACKWARD):
        state = seed_states[2] if side else seed_states[1]
        visiting_side[state], state_labels[state], heaps[side, 0] = side, side, side
        _set_label(labels, side, state, -1, -1)
        _set_costs(labels, side, 0, 0, starts)
    heap_sizes, work_done, label_count = np.ones(2, np.int64), np.zeros(2, np.int64), 2
    forward_label, backward_label, meeting_arc, shortest_length = -1, -1, -1, _INFINITE_LENGTH
    while heap_sizes[0] and heap_sizes[1] and work_done[0] + work_done[1] < max_search_work:
        forward_top, backward_top = heaps[0, 0] & _LABEL_MASK, heaps[1, 0] & _LABEL_MASK
        if (
            shortest_length
            <= (heaps[0, 0] >> _LABEL_BITS) + (heaps[1, 0] >> _LABEL_BITS) + tolerance
        ):
            break
        if labels[forward_top, _DISTANCE] + labels[backward_top, _DISTANCE] >= max_length:
            break
        forward_work = work_done[0] + labels[forward_top, _DEGREE]
        side = int(work_done[1] + labels[backward_top, _DEGREE] < forward_work)
        label, key = heaps[side, 0] & _LABEL_MASK, heaps[side, 0] >> _LABEL_BITS
        heap_sizes[side] = pop_heap(heaps, side, heap_sizes[side])
        if key > labels[label, _PRIORITY]:
            continue
        node_offset, layer = labels[label, _STATE] & ~1, labels[label, _STATE] & 1
        first_arc = starts[node_offset]
        end_arc = starts[
            node_offset + 1 + (has_two_clusters or (layer == side and is_seed_attracting))
        ]
        work_done[side] += WORK_PER_STATE + end_arc - first_arc
        for arc in range(first_arc, end_arc):
            state = arc_table[arc, HEAD] ^ layer
            if not (
                first_range_start <= state < first_range_end
                or second_range_start <= state < second_range_end
            ):
                continue
            distance = labels[label, _DISTANCE] + arc_table[arc, LENGTH]
            penalized_length = key + arc_table[arc, PENALIZED_LENGTH]
            if distance >= max_length or arc_table[arc, EDGE] == seed:
                continue
            if visiting_side[state] == 1 - side:
                head_label = state_labels[state]
                total_length = penalized_length + labels[head_label, _PRIORITY]
                if (
                    distance + labels[head_label, _DISTANCE] < max_length
                    and total_length < shortest_length
                ):
                    forward_label, backward_label = (
                        (head_label, label) if side else (label, head_label)
                    )
                    meeting_arc, shortest_length = arc, total_length
                continue
            if (
                penalized_length + (heaps[1 - side, 0] >> _LABEL_BITS) + tolerance
                >= shortest_length
            ):
                continue
            if visiting_side[state] == UNVISITED:
                visiting_side[state] = side
                state_labels[state] = label_count
                label_count += 1
            elif penalized_length >= labels[state_labels[state], _PRIORITY]:
                continue
            head_label = state_labels[state]
            _set_label(labels, head_label, state, label, arc)
            _set_costs(labels, head_label, distance, penalized_length, starts)
            heap_sizes[side] = push_heap(
                heaps, side, heap_sizes[side], penalized_length << _LABEL_BITS | head_label
            )
    for label in range(label_count):
        visiting_side[labels[label, _STATE]] = UNVISITED
    return forward_label, backward_label, meeting_arc, label_count, work_done[0] + work_done[1]


@compiled
def search_bidirectional_bfs(
    starts: Integers,
    arc_table: Integers,
    heads: Integers,
    seed_states: tuple[int, int, int, bool],
    state_ranges: tuple[int, int, int, int],
    limits: tuple[int, int],
    visiting_side: Integers,
    labels: Integers,
) -> tuple[int, int, int, int, int]:
    """Run a breadth-first search from both start states in `seed_states`, until the sides meet.

    The parameters and the result are those of `search_bidirectional_dijkstra`, except that `limits`
    has no tolerance, and that arcs whose `heads` are EXCLUDED are skipped. In a large cluster a
    search is limited by memory latency, so this function reads the compact array `heads`, and
    prefetches the arcs of each level.
    """
    seed, is_seed_attracting, has_two_clusters = (
        seed_states[0],
        seed_states[1] % 2 == 0,
        seed_states[3],
    )
    first_range_start, first_range_end, second_range_start, second_range_end = state_ranges
    max_length, max_search_work = limits
    for side in (_FORWARD, _BACKWARD):
        state = seed_states[2] if side else seed_states[1]
        visiting_side[state] = side
        _set_label(labels, side, state, -1, -1)
    # Each side's last level is a range of labels.
    level_starts, level_sizes = np.arange(2), np.ones(2, np.int64)
    label_count, work_done, side, label, meeting_arc, state = 2, 0, _FORWARD, -1, -1, -1
    while meeting_arc < 0 and level_sizes[0] and level_sizes[1] and work_done < max_search_work:
        side = int(level_sizes[1] < level_sizes[0])
        level_start = level_starts[side]
        level_end = level_starts[side] + level_sizes[side]
        level_starts[side] = label_count
        for label in range(level_start, level_end):
            if (label - level_start) % _PREFETCH_COUNT == 0:
                _prefetch_arcs(
                    starts, heads, labels[label : min(label + _PREFETCH_COUNT, level_end)]
                )
            node_offset, layer = labels[label, _STATE] & ~1, labels[label, _STATE] & 1
            first_arc = starts[node_offset]
            end_arc = starts[
                node_offset + 1 + (has_two_clusters or (layer == side and is_seed_attracting))
            ]
            is_endpoint = node_offset == seed_states[1] & ~1 or node_offset == seed_states[2] & ~1
            work_done += 1 + end_arc - first_arc
            for arc in range(first_arc, end_arc):
                state = heads[arc] ^ layer
                if not (
                    first_range_start <= state < first_range_end
                    or second_range_start <= state < second_range_end
                ):
                    continue
                if is_endpoint and arc_table[arc, EDGE] == seed:
                    continue
                if visiting_side[state] == UNVISITED:
                    _set_label(labels, label_count, state, label, arc)
                    visiting_side[state], label_count = side, label_count + 1
                elif visiting_side[state] != side:
                    meeting_arc = arc
                    break
            if meeting_arc >= 0 or work_done >= max_search_work:
                break
        level_sizes[side] = label_count - level_starts[side]
    opposite_label = -1
    for candidate_label in range(label_count):
        visiting_side[labels[candidate_label, _STATE]] = UNVISITED
        if labels[candidate_label, _STATE] == state:
            opposite_label = candidate_label
    if meeting_arc >= 0:
        length = (
            _compute_path_length(labels, arc_table, label)
            + arc_table[meeting_arc, LENGTH]
            + _compute_path_length(labels, arc_table, opposite_label)
        )
        meeting_arc = meeting_arc if length < max_length else -1
    forward_label, backward_label = (opposite_label, label) if side else (label, opposite_label)
    return forward_label, backward_label, meeting_arc, label_count, work_done


@compiled
def _prefetch_arcs(starts: Integers, heads: Integers, labels: Integers) -> None:
    """Load the arcs of `labels`, from `starts` and `heads`, into the CPU cache.

    Storing the checksum prevents dead-code elimination.
    """
    checksum = 0
    for label in range(len(labels)):
        node_offset = labels[label, _STATE] & ~1
        checksum += heads[starts[node_offset]] + heads[starts[node_offset + 2]]
    labels[0, _PRIORITY] = checksum


@compiled
def _compute_path_length(labels: Integers, arc_table: Integers, label: int) -> int:
    """Return the length in `arc_table` of the path to `label`, following parents in `labels`."""
    length = 0
    while labels[label, _PARENT] >= 0:
        length, label = (
            length + arc_table[labels[label, _PARENT_ARC], LENGTH],
            labels[label, _PARENT],
        )
    return length


@compiled
def _set_label(labels: Integers, label: int, state: int, parent: int, parent_arc: int) -> None:
    labels[label, _STATE] = state
    labels[label, _PARENT] = parent
    labels[label, _PARENT_ARC] = parent_arc


@compiled
def _set_costs(
    labels: Integers, label: int, distance: int, priority: int, starts: Integers
) -> None:
    node_offset = labels[label, _STATE] & ~1
    labels[label, _DISTANCE], labels[label, _PRIORITY] = distance, priority
    labels[label, _DEGREE] = starts[node_offset + 2] - starts[node_offset]


@compiled
def trace_cycle(
    labels: Integers,
    arc_table: Integers,
    is_repelling: NDArray[np.bool_],
    meeting_point: tuple[int, int, int, int],
    nodes: Integers,
    edges: Integers,
) -> int:
    """Write the cycle through `meeting_point` into `nodes` and `edges`, and return its size.

    `meeting_point` is the forward and the backward label in `labels`, the arc of `arc_table`
    between them, and the seed edge. The cycle is rotated so that `is_repelling` is true for its
    last edge.
    """
    forward_label, backward_label, meeting_arc, seed = meeting_point
    forward_size = size = 0
    for side, start_label in enumerate((forward_label, backward_label)):
        label = start_label
        while label >= 0:
            size += 1
            forward_size += side == _FORWARD
            label = labels[label, _PARENT]
    cycle = np.empty((size, 2), np.int32)
    label, arc = forward_label, meeting_arc
    for index in range(forward_size - 1, -1, -1):
        cycle[index, 0], cycle[index, 1] = labels[label, _STATE] >> 1, arc_table[arc, EDGE]
        label, arc = labels[label, _PARENT], labels[label, _PARENT_ARC]
    label = backward_label
    for index in range(forward_size, size):
        cycle[index, 0] = labels[label, _STATE] >> 1
        cycle[index, 1] = arc_table[labels[label, _PARENT_ARC], EDGE] if index < size - 1 else seed
        label = labels[label, _PARENT]
    repelling_index = 0
    while not is_repelling[cycle[repelling_index, 1]]:
        repelling_index += 1
    for index in range(size):
        nodes[index], edges[index] = cycle[(index + repelling_index + 1) % size]
    return size


@compiled
def push_heap(heaps: Integers, row: int, size: int, item: int) -> int:
    """Add `item` to the heap of `size` items in `heaps[row]`, and return the new size."""
    index = size
    while index and heaps[row, (index - 1) >> 1] > item:
        heaps[row, index] = heaps[row, (index - 1) >> 1]
        index = (index - 1) >> 1
    heaps[row, index] = item
    return size + 1


@compiled
def pop_heap(heaps: Integers, row: int, size: int) -> int:
    """Remove the minimum from the heap of `size` items in `heaps[row]`. Return the new size."""
    index, last_index = 0, size - 1
    while 2 * index + 1 < last_index:
        child_index = 2 * index + 1 + (heaps[row, 2 * index + 2] < heaps[row, 2 * index + 1])
        if heaps[row, child_index] >= heaps[row, last_index]:
            break
        heaps[row, index] = heaps[row, child_index]
        index = child_index
    heaps[row, index] = heaps[row, last_index]
    return last_index
