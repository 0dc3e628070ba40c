# The central charge and the scaling dimensions of the critical 2D Ising model.
model: {name: ising, dim: 2, temperature: 2.269185314}
method: {name: hotrg, bond_dim: 24}
lattice: {size: 16}
observables: [central_charge, scaling_dimensions]
