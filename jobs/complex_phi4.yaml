# The number density of the 4D complex scalar field against mu: the Silver Blaze property.
model: {name: complex_phi4, dim: 4, mass2: 0.01, coupling: 1.0}
method: {name: triad, bond_dim: 13, r: 4}
lattice: {size: 32}
observables: [number_density]
sweep:
  model.mu: {start: 0.1, stop: 1.1, count: 11}
output: results/complex_phi4
