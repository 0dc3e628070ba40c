model: {name: ising, dim: 2, temperature: 2.5}
method: {name: atrg, bond_dim: 8}
lattice: {steps: 2}
observables: [internal_energy]
output: out
