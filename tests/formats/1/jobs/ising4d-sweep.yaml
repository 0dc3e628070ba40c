# A temperature sweep for `hpctrg submit`: eleven array tasks, each on two GPUs.
model: {name: ising, dim: 4}
method: {name: triad, bond_dim: 40, r: 7}
lattice: {size: 1024}
observables: [internal_energy]
sweep:
  model.temperature: {start: 6.6, stop: 6.8, count: 11}
compute: {backend: cupy}
output: results/ising4d-sweep
slurm:
  nodes: 1
  gpus_per_node: 2
  gpu_memory: 32GB
  time: "04:00:00"
  throttle: 4
  # partition: gpu
  # account: my-project
  # modules: [cuda, openmpi]
