# F against D, time against D and F against time on eight A100s: triad-ATRG.
model: {name: ising, dim: 4, temperature: 6.65035}
method: {name: triad}
lattice: {size: 1024}
compute: {backend: cupy}
slurm: {nodes: 1, gpus_per_node: 8, gpu_memory: 40GB, time: "24:00:00"}
sweep:
  method.r: [7, 20]
  method.bond_dim: [10, 14, 18, 22, 26, 30, 34, 38, 42, 46, 50, 54, 62, 70]
output: results/paper/a100
