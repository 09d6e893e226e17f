"""The rules for ratio objectives: k-means, ratio cut and normalized cut."""
