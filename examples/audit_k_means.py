"""Find out how far scikit-learn's k-means is from the best possible, with a proof."""

from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

import relaxbench

points, k = scale(load_wine().data), 4
kmeans = KMeans(k, random_state=0).fit(points)

instance = relaxbench.load(points, kind="k-means", clusters=k)
result = relaxbench.cluster(instance, start=kmeans.labels_, gap=1e-4)

print(f"scikit-learn's sum of squares is {result.start_score:.2f}.")
print(f"The best one found is {result.score:.2f}, and none is below {result.score_bound:.2f}.")
print(f"So scikit-learn's is at least {result.start_score / result.score - 1:.2%} above the best.")

# Anyone who has the points can check the bound, without a solver.
relaxbench.save_certificate(result.certificate, "wine.zip")
bound = relaxbench.check(instance, "wine.zip").cost_bound
print(f"The certificate proves {float(bound):.2f}.")
