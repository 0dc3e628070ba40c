# The same with internal-line overspanning, into the same directory.
model: {name: ising, dim: 4, temperature: 6.65035}
method: {name: triad, r: 7, r_bond: 2}
lattice: {size: 32}
sweep:
  method.bond_dim: [6, 8, 10, 12]
output: results/paper/small/free-energy
