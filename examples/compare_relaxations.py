"""Compare three relaxations on planted clusters with increasing noise.

Which gives the tightest bound, and which recovers the clusters? It writes a report to
results/relaxations.
"""

import relaxbench

suite = {
    "title": "Three relaxations under noise",
    "seeds": 3,
    # A list of values makes a grid. For your own data, use {"files": ["graphs/*.csv"]}.
    "instances": [{"generator": "planted", "sizes": "3x8", "noise": [0.1, 0.2, 0.3]}],
    # The absolute objective suits graphs. For fractional similarities use "weighted-absolute".
    "methods": [
        {"relaxation": ["trace-norm", "max-norm"], "objective": "absolute"},
        {"relaxation": "doubly-nonnegative"},
    ],
}
rows = relaxbench.run(suite, out="results/relaxations")

print("The integrality gap, in percent:")
print((100 * rows.pivot_table("integrality_gap", "noise", "relaxation")).round(1))
print("The fraction of instances whose true clustering is an optimum of the relaxation:")
print(rows.astype({"truth_optimal": float}).pivot_table("truth_optimal", "noise", "relaxation"))
print("The report is results/relaxations/report.html.")
