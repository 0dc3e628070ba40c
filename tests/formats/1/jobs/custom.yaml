# A tensor from a file. Run it from the top of the checkout.
# This one is square ice: T[i1, i2, j1, j2] = 1 if i1 + i2 = j1 + j2, with Lieb's ln Z / V = 0.43152.
model:
  name: custom
  path: jobs/square_ice.npy
  charges: [0, 1]
  modulus: 4
method: {name: hotrg, bond_dim: 24}
lattice: {size: 1024}
output: results/custom
