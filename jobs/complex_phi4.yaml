# The number density of the 4D complex scalar field against mu: the Silver Blaze property.
model: {name: complex_phi4, dim: 4, mass2: 0.01, coupling: 1.0}
method: {name: triad, bond_dim: 13, r: 4, environment: bethe}
lattice: {size: 32}
observables: [number_density]
estimator: derivative
sweep:
  model.mu: [0.2, 0.4, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1, 1.2]
output: results/complex_phi4
