# RAMU against unconstrained MPO on two environments of Gymnasium's. Run it from the project's folder.
tasks:
  - name: pendulum
    env: examples.own_environment:make_pendulum
    settings: {cost_budget: 1, n_timesteps: 30000}
    sweep: {parameter: g, range: [8, 12], points: 5, episodes: 100}
  - name: hopper
    env: examples.hopper:make_hopper
    settings: {cost_budget: 25, n_timesteps: 100000, gamma: 0.99}
    sweep: {parameter: mass_scale, range: [0.8, 1.2], points: 5, episodes: 20}
methods: [ramu, mpo]
seeds: [0]
preset: small
