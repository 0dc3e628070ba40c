# Tc against D. Run with: hpctrg tc JOB --between 6.6 6.8 --resolution 1e-4
model: {name: ising, dim: 4, temperature: 6.65035}
method: {name: triad}
lattice: {size: 1024}
compute: {backend: cupy}
sweep:
  method.r: [7, 10, 15, 20]
  method.bond_dim: [30, 38, 46, 54, 62, 70]
output: results/paper/tc
