"""A second checker, written from docs/certificates.md alone.

It works in exact fractions and shares no code with relaxbench. It omits conic proofs, and the
documented limits, which a checker in exact fractions does not need for soundness.
"""
