# The 3D real scalar field at temperature 1 / N_t: long space axes and a short last one.
model: {name: phi4, dim: 3, mass2: -0.6, coupling: 1.0}
method: {name: atrg, bond_dim: 16}
observables: [field_squared]
sweep:
  lattice.size: [[64, 64, 1], [64, 64, 2], [64, 64, 4], [64, 64, 8]]
output: results/finite-temperature
