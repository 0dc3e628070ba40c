# The 2D real scalar field across its transition.
model: {name: phi4, dim: 2, coupling: 1.0}
method: {name: atrg, bond_dim: 16}
lattice: {size: 1024}
observables: [field_squared]
sweep:
  model.mass2: {start: -1.6, stop: -1.0, count: 7}
output: results/phi4
