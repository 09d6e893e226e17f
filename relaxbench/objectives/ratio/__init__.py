"""k-means, ratio cut and normalized cut: exactly k clusters, with the cost <C, Z>."""
