"""The core data types, and the formulas that define them."""
