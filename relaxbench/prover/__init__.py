"""The checker's counterpart: it restores the feasibility of iterates, and rounds them to proofs.

A fault here can make a bound less tight, but cannot make it invalid.
"""
