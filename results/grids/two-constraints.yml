# Two budgets at once on walker.
format_version: 1
tasks: [walker-walk]
methods: [safe-rl]
seeds: [0]
preset: small
settings:
  cost_budget: {joint_velocity: 100, dangerous_fall: 200}
  env_kwargs.constraints: [joint_velocity, dangerous_fall]
sweep: {range: [0.2, 0.4], points: 3}
