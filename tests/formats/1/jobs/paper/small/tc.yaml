# Tc against D. Run with: hpctrg tc JOB --between 6.6 7.0 --resolution 0.007
model: {name: ising, dim: 4, temperature: 6.65035}
method: {r: 7}
lattice: {steps: 28}
sweep:
  method.name: [atrg, triad]
  method.bond_dim: [6, 8, 10]
output: results/paper/small/tc
