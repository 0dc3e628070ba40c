# Pure Z2 gauge theory in 3D at weak coupling, where the flux form fails.
model: {name: gauge_higgs, dim: 3, states: 2, beta: 0.9, form: dual}
method: {name: atrg, bond_dim: 16, correction: loops}
observables: [plaquette]
