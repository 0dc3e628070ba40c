# The density of massless Wilson fermions in 2D, free and with a Gross-Neveu coupling.
model: {name: wilson, dim: 2, mass: 0}
method: {name: hotrg, bond_dim: 32}
lattice: {size: 1024}
observables: [number_density]
sweep:
  model.coupling: [0, 0.25]
  model.mu: {start: 0.2, stop: 1.8, count: 9}
