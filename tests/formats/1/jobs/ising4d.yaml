# The 4D Ising model near its transition, on 1024^4 sites. Seconds on a laptop.
model:
  name: ising
  dim: 4
  temperature: 6.65035
method:
  name: triad
  bond_dim: 10
  r: 7
lattice:
  size: 1024
output: results/ising4d
