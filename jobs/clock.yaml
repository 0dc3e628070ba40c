# The six-state clock model in 2D, across its two transitions.
model: {name: clock, dim: 2, states: 6}
method: {name: btrg, bond_dim: 24}
lattice: {size: 256}
observables: [internal_energy]
sweep:
  model.temperature: {start: 0.5, stop: 1.1, count: 7}
