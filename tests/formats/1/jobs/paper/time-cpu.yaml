# Time against D on one CPU core, with the paper's fixed sketch.
model: {name: ising, dim: 4, temperature: 6.65035}
method: {r: 7, eta: 7, q: 20}
lattice: {size: 1024}
compute: {backend: numpy, layout: paper, symmetry: none}
sweep:
  method.name: [atrg, triad]
  method.bond_dim: {start: 10, stop: 30, step: 2}
output: results/paper/time-cpu
