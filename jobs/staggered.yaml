# Heavy staggered fermions in 4D. Compare several D: the error does not fall steadily.
model: {name: staggered, dim: 4, mass: 2, coupling: 0.1}
method: {name: triad, bond_dim: 16}
lattice: {size: 8}
observables: [chiral_condensate]
sweep:
  method.bond_dim: [8, 12, 16]
