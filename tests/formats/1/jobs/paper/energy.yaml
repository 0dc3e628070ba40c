# U against T at D = 54, by two spin impurities.
model: {name: ising, dim: 4}
method: {bond_dim: 54, r: 20}
lattice: {size: 1024}
observables: [internal_energy]
compute: {backend: cupy}
slurm: {nodes: 1, gpus_per_node: 8, gpu_memory: 40GB, time: "24:00:00"}
sweep:
  method.name: [atrg, triad]
  model.temperature: {start: 6.674, stop: 6.67475, count: 7}
output: results/paper/energy
