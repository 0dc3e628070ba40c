# U against T, by two spin impurities.
model: {name: ising, dim: 4}
method: {bond_dim: 10, r: 7}
lattice: {size: 64}
observables: [internal_energy]
sweep:
  method.name: [atrg, triad]
  model.temperature: [6.0, 6.4, 6.65035, 6.8, 7.0, 8.0]
output: results/paper/small/energy
