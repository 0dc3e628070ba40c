# Time against D, F against D and F against time, in a minute or two on a laptop.
model: {name: ising, dim: 4, temperature: 6.65035}
method: {r: 7}
lattice: {size: 32}
sweep:
  method.name: [atrg, triad]
  method.bond_dim: [6, 8, 10, 12, 14]
output: results/paper/small/free-energy
