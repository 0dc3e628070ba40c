# The 3D XY model at a chemical potential.
model: {name: xy, dim: 3, temperature: 3.0}
method: {name: atrg, bond_dim: 16}
lattice: {size: 64}
observables: [number_density]
sweep:
  model.mu: {start: 0.2, stop: 1.6, count: 8}
