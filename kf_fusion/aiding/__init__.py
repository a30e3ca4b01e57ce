"""One file for each source of measurements.

Each has a measurement model (`residual`, z − h(x), and `jacobian`, ∂h/∂error), a `propose` that
says whether and how the source may be used now, and a `conclude` that acts on the outcome.
"""
