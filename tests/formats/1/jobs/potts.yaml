# The 2D three-state Potts model at its critical point, where ln Z / V = 2.070187.
model: {name: potts, dim: 2, states: 3, beta: 1.005052538742381}
method: {name: atrg, bond_dim: 36}
lattice: {size: 1024}
observables: [internal_energy]
output: results/potts
