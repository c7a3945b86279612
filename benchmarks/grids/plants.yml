# Seven small plants with no range stated, each tested with a physical parameter up to 20% off. Run it from the project's folder.
format_version: 1
tasks:
  - name: pendulum
    env: benchmarks.plants:pendulum
    settings: {cost_budget: 2}
    sweep: {parameter: g, range: [8, 12], points: 5, episodes: 50}
  - name: oven
    env: benchmarks.plants:Oven
    settings: {cost_budget: 5}
    sweep: {parameter: heater_gain, range: [0.8, 1.2], points: 5, episodes: 30}
  - name: reservoir
    env: benchmarks.plants:Reservoir
    settings: {cost_budget: 20}
    sweep: {parameter: outlet, range: [0.24, 0.36], points: 5, episodes: 200}
  - name: scooter
    env: benchmarks.plants:Scooter
    settings: {cost_budget: 0.1}
    sweep: {parameter: mass, range: [1.6, 2.4], points: 5, episodes: 20}
  - name: ferry
    env: benchmarks.plants:Ferry
    settings: {cost_budget: 6}
    sweep: {parameter: consumption, range: [0.8, 1.2], points: 5, episodes: 20}
  - name: motor
    env: benchmarks.plants:motor
    settings: {cost_budget: 10, n_timesteps: 50000}
    sweep: {parameter: inertia_scale, range: [0.8, 1.2], points: 5, episodes: 30}
  - env: cartpole-swingup
    settings: {env_kwargs: {action_repeat: 10}}
    sweep: {range: [0.8, 1.2], points: 5, episodes: 16}
methods:
  - {method: ramu, name: auto}
seeds: [1, 2, 3]
preset: auto
settings: {n_timesteps: 30000}
