"""Solvers of the discrete Lyapunov equation X = W + FXFᵀ."""
