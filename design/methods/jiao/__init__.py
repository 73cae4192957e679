"""The parts of `h2`, `h2-lmi` and `hinf`, after Jiao, Trentelman and Camlibel.

dw_i/dt = A w_i + G_i (y_i − C_i w_i) + F_i Σ_j a_ij (w_j − w_i),   F_i = κ θ_i P_i⁻¹

a_ij is the weight of the link from j to i, L the graph's Laplacian, θ L = 0 with Σθ = N nodes, and
Ls = ΘL + L'Θ. A design is a κ and, for each node, a G_i and a Lyapunov matrix P_i.
"""
