# The 2D Ising model across its transition, to compare with Onsager and Yang.
model:
  name: ising
  dim: 2
  field: 1e-6        # picks one ordered state, since beta h V is large
method: {name: atrg, bond_dim: 16}
lattice: {steps: 32}
observables: [internal_energy, magnetization]
sweep:
  model.temperature: {start: 2.0, stop: 2.5, count: 6}
output: results/ising2d
