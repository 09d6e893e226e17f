"""Random instances, and packings on them with half cuts, contraction, cores and regions.

The multipliers are chosen greedily, so that the bounds are near the optimum and expose errors.
"""

from fractions import Fraction
from itertools import accumulate

import numpy as np

import relaxbench
from relaxbench.model.certificate import (
    Branch,
    CycleLeaf,
    Packing,
    Perturbation,
    Region,
    Tree,
    TreesProof,
)
from relaxbench.model.cuts import Cycles, HalfCuts
from tests.checker.second_checker import packings as rules
from tests.checker.second_checker.perturbations import perturb_weight
from tests.checker.second_checker.trees import (
    iter_pairs,
    merge_nodes,
    quantize_weights,
    restrict_pairs,
)
from tests.checker.test_packing import draw_symmetric_matrix, list_clusterings
from tests.checker.test_perturbations_and_limits import (
    ONE,
    build_exhaustive_steps,
    build_pair_array,
    build_unweighted_root,
    list_constraints,
)
from tests.enumerated import compute_exact_weights


def convert_to_arrays(lists):
    return [np.array(values, np.int64) for values in lists]


def flatten_cuts(cuts):
    """Return the sizes and the two concatenated lists of `cuts`, which are pairs of lists."""
    return [
        [len(cut[0]) for cut in cuts],
        *([value for cut in cuts for value in cut[list_index]] for list_index in (0, 1)),
    ]


def build_half_cut_lists(stars=(), cycles=(), halves=()):
    """Return the nine lists that encode the half cuts `halves` with parent `stars` and `cycles`.

    A star is (nodes, coefficients), a cycle is (nodes, turns), and a half cut is (parents,
    multiplier).
    """
    sizes, parents = (
        [len(parent_indices) for parent_indices, _ in halves],
        [parent for parent_indices, _ in halves for parent in parent_indices],
    )
    return [
        *flatten_cuts(stars),
        *flatten_cuts(cycles),
        sizes,
        parents,
        [multiplier for _, multiplier in halves],
    ]


def build_half_cuts(lists):
    return HalfCuts.from_arrays(convert_to_arrays(lists))


def list_feasible_clusterings(n, together, apart, max_clusters):
    labels = list_clusterings(n)
    labels = labels[labels.max(axis=1) < (max_clusters or n)]
    for pairs, is_joined in ((together, True), (apart, False)):
        for u, v in pairs:
            labels = labels[(labels[:, u] == labels[:, v]) == is_joined]
    return labels


def find_optimal_labels(instance):
    """Return an optimum of `instance` by enumeration. Its weights must be multiples of 0.1."""
    labels = list_feasible_clusterings(instance.n, *list_constraints(instance.constraints))
    weights = compute_exact_weights(instance).items()
    gains = sum(int(10 * weight) * (labels[:, u] == labels[:, v]) for (u, v), weight in weights)
    return labels[np.argmax(gains)]


class PackingGenerator:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def pick_option(self, options):
        return options[self.rng.integers(len(options))]

    def draw_instance(self):
        n, max_clusters = self.pick_option([5, 6, 7, 8]), self.pick_option([None, None, 2, 2, 3])
        values, load_options = self.pick_option(
            [
                ([-3, -1, 0, 1, 2, 3], {"kind": "signed"}),
                ([-1.1, -0.2, 0, 0, 0.4, 0.9], {"kind": "signed"}),
                ([-1, 0, 0, 0, 2, 3], {"kind": "signed", "resolution": 0.5}),
                ([0, 0, 1], {"kind": "graph"}),
                ([0, 1], {"kind": "graph", "resolution": 0.3}),
            ]
        )
        planted_labels = self.rng.integers(max_clusters or 3, size=n)
        pairs = self.rng.integers(n, size=(self.pick_option([0, 4, 8]), 2)).tolist()
        return relaxbench.load(
            draw_symmetric_matrix(self.rng, n, values),
            **load_options,
            max_clusters=max_clusters,
            must_link=[(u, v) for u, v in pairs if planted_labels[u] == planted_labels[v]],
            cannot_link=[(u, v) for u, v in pairs if planted_labels[u] != planted_labels[v]][:2],
        )

    def draw_star(self, n):
        nodes = sorted(self.rng.permutation(n)[: self.rng.integers(1, 6)].tolist())
        return nodes, [self.pick_option([-2, -1, -1, 0, 1, 1, 1, 2]) for _ in nodes]

    def draw_cycles(self, n, max_clusters, cycle_count):
        for _ in range(cycle_count if n > 2 else 0):
            walk = np.cumsum(self.rng.integers(1, n, self.pick_option([3, 3, 4, 6]))) % n
            if walk[0] == walk[-1]:
                continue
            turns = np.zeros(len(walk), int)
            turns[
                self.rng.permutation(len(walk) - 1)[
                    : self.pick_option([0, 2]) * (max_clusters == 2)
                ]
            ] = 1
            yield walk.tolist(), turns.tolist()

    def draw_half_cuts(self, n, max_clusters):
        """Return the nine lists of random half cuts on `n` nodes, with zero multipliers.

        A parent's index may exceed its child's.
        """
        stars = [self.draw_star(n) for _ in range(self.rng.integers(3))]
        cycles = list(self.draw_cycles(n, max_clusters, 5))
        stars = stars if stars or cycles else [self.draw_star(n)]
        base_cut_count, half_cut_count = len(stars) + len(cycles), self.rng.integers(1, 7)
        cut_indices, half_cuts = list(range(base_cut_count)), {}
        for cut_index in (base_cut_count + self.rng.permutation(half_cut_count)).tolist():
            half_cuts[cut_index] = (
                [self.pick_option(cut_indices[-5:]) for _ in range(self.rng.integers(1, 6))],
                0,
            )
            cut_indices.append(cut_index)
        return build_half_cut_lists(
            stars, cycles, [half_cuts[cut_index] for cut_index in sorted(half_cuts)]
        )

    def draw_cuts(self, n, weights, constraints):
        """Return cycles, half cuts and (multiplier, cut) pairs, selected greedily for `weights`."""
        *links, max_clusters = constraints
        cycles = flatten_cuts(list(self.draw_cycles(n, max_clusters, 6)))
        half_cut_lists = self.draw_half_cuts(n, max_clusters)
        half_cuts = [cut for _, cut in rules.build_half_cuts(half_cut_lists, n, max_clusters)]
        max_weight, weighted_cuts = max(map(abs, weights.values()), default=0), []
        for cut in half_cuts + rules.build_cycles(cycles, n, max_clusters):
            options = [
                (multiplier, cut)
                for multiplier in (0, max_weight // 8, max_weight // 3, max_weight)
            ]
            multiplier, _ = max(
                options,
                key=lambda option: rules.compute_residuals(
                    weights, [*weighted_cuts, option], *links
                )[0],
            )
            weighted_cuts.append((multiplier + self.pick_option([0, 0, 1]) * (max_weight > 8), cut))
        multipliers, half_cut_count = (
            [multiplier for multiplier, _ in weighted_cuts],
            len(half_cuts),
        )
        cuts = Cycles(*convert_to_arrays([*cycles, multipliers[half_cut_count:]]))
        return (
            cuts,
            build_half_cuts([*half_cut_lists[:-1], multipliers[:half_cut_count]]),
            weighted_cuts,
        )

    def draw_region_steps(self, n, weights, constraints, depth):
        """Return the steps of a random region of `depth`. A branch may repeat a decided pair."""
        if not depth or n < 2:
            return [CycleLeaf(*self.draw_cuts(n, weights, constraints)[:2])]
        (together, apart, max_clusters), pair = constraints, self.pick_option(list(weights))
        children = (
            ([*together, pair], apart, max_clusters),
            (together, [*apart, pair], max_clusters),
        )
        subtrees = (
            self.draw_region_steps(n, weights, child_constraints, depth - 1)
            for child_constraints in children
        )
        return [Branch(*pair), *(step for steps in subtrees for step in steps)]

    def draw_packing(self, weights, n, constraints, unit):
        nodes = self.rng.permutation(n)[: self.pick_option([n, n, n, n - 1])].tolist()
        max_units = max(max(map(abs, weights.values())) // unit, 1)
        cap = self.pick_option([max_units // 2 + 1, max_units, 3 * max_units, 50 * max_units])
        bits, is_contracted = self.pick_option([0, 0, 2]), self.pick_option([True, True, False])
        _, weights = quantize_weights({"unit": str(unit), "cap": str(cap)}, nodes, weights)
        together, apart = (restrict_pairs(nodes, pairs) for pairs in constraints[:2])
        n, max_clusters = len(nodes), constraints[2]
        if is_contracted:
            group_indices = merge_nodes(n, together)
            weights, n = (
                rules.contract_weights(weights, group_indices, cap)[1],
                max(group_indices) + 1,
            )
            together, apart = (
                [],
                restrict_pairs(range(n), [(group_indices[u], group_indices[v]) for u, v in apart]),
            )
        weights = {pair: weight << bits for pair, weight in weights.items()}
        # Cuts for scaled-down weights leave most of the bound to the cores and regions.
        divisor = self.pick_option([1, 16])
        scaled_weights = {pair: weight // divisor for pair, weight in weights.items()}
        cycles, half_cuts, weighted_cuts = self.draw_cuts(
            n, scaled_weights, (together, apart, max_clusters)
        )
        residuals = rules.compute_residuals(weights, weighted_cuts, together, apart)[1]

        order, cores, regions = self.rng.permutation(n), [], []
        split_indices = list(accumulate(self.pick_option([[], [4], [4], [4, 4], [3, 4]])))
        for members in filter(len, np.split(order, split_indices)[:-1]):
            if self.pick_option([True, False]):
                root = build_unweighted_root(members.tolist(), (together, apart, max_clusters))
                cores.append(Tree(members, ONE, 2**50, build_exhaustive_steps(root)))
                continue
            _, region_weights = quantize_weights(
                {"unit": "1", "cap": str(2**50)}, members.tolist(), residuals
            )
            links = (
                restrict_pairs(members.tolist(), together),
                restrict_pairs(members.tolist(), apart),
            )
            steps = self.draw_region_steps(
                len(members), region_weights, (*links, max_clusters), self.pick_option([0, 1, 2])
            )
            regions.append(Region(members, steps))
        trees = {"cores": tuple(cores), "regions": tuple(regions)}
        cuts = {"cycles": cycles, "half_cuts": half_cuts}
        return Packing(
            np.array(nodes), unit, cap, bits, **cuts, **trees, is_contracted=is_contracted
        )

    def draw_proof(self, instance, labels):
        """Return `build_certificate` keywords for a random packing on `instance`.

        The packing may be nested in a perturbation whose reference is `labels`.
        """
        weights = compute_exact_weights(instance)
        n = instance.n
        constraints = list_constraints(instance.constraints)
        unit = self.pick_option([Fraction(1, 20), Fraction(1, 40), Fraction(3, 20)])
        if self.pick_option([True, True, True, False]):
            return {"packing": self.draw_packing(weights, n, constraints, unit)}
        exempt_pairs = [self.pick_option(list(iter_pairs(n)))]
        integer_weights = {
            (u, v): perturb_weight(
                weight, unit, labels[u] == labels[v], (u, v) in exempt_pairs, constraints[2]
            )
            for (u, v), weight in weights.items()
        }
        proof = TreesProof((), self.draw_packing(integer_weights, n, constraints, ONE))
        return {
            "perturbations": [
                Perturbation(np.arange(n), unit, labels, build_pair_array(exempt_pairs), proof)
            ]
        }
