# F against D and against time with internal-line overspanning. It joins time-v100's results.
model: {name: ising, dim: 4, temperature: 6.65035}
method: {name: triad, r: 7, r_bond: 5}
lattice: {size: 1024}
compute: {backend: cupy}
slurm: {nodes: 1, gpus_per_node: 2, gpu_memory: 32GB, time: "24:00:00"}
sweep:
  method.bond_dim: {start: 10, stop: 40, step: 5}
output: results/paper/v100
