# Tc against D. Run with: hpctrg tc JOB --between 6.6 6.8 --resolution 1e-4
model: {name: ising, dim: 4, temperature: 6.65035}
method: {name: atrg}
lattice: {size: 1024}
compute: {backend: cupy}
sweep:
  method.bond_dim: [30, 38, 46, 54]
output: results/paper/tc
