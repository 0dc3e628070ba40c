# The 3D Z2 gauge-Higgs model at a chemical potential.
model: {name: gauge_higgs, dim: 3, states: 2, beta: 0.7, eta: 0.2}
method: {name: atrg, bond_dim: 16}
lattice: {size: 32}
observables: [plaquette, number_density]
sweep:
  model.mu: [0, 0.5, 1.0]
output: results/gauge_higgs
