model: {name: ising, dim: 2, temperature: 2.5}
method: {name: atrg, bond_dim: 4}
lattice: {size: [16, 2]}
output: out
