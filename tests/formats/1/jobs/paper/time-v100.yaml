# Time against D, and F against time, on two V100s in the paper's layout.
model: {name: ising, dim: 4, temperature: 6.65035}
method: {r: 7}
lattice: {size: 1024}
compute: {backend: cupy, layout: paper}
slurm: {nodes: 1, gpus_per_node: 2, gpu_memory: 32GB, time: "24:00:00"}
sweep:
  method.name: [atrg, triad]
  method.bond_dim: {start: 10, stop: 54, step: 4}
output: results/paper/v100
