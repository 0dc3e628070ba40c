# The 4D Ising model near its transition, with the loop correction and its error bar.
model: {name: ising, dim: 4, temperature: 6.65035}
method: {name: triad, bond_dim: 10, r: 7, correction: loops}
lattice: {size: 1024}
output: results/ising4d-corrected
