# The paper's learner at other budgets and other values of ε. cartpole.yml has the budget of 100, ε = 0.1 and domain-rand.
format_version: 1
tasks: [cartpole-swingup]
methods:
  - {method: safe-rl, name: safe-rl-budget-50, settings: {cost_budget: 50}}
  - {method: safe-rl, name: safe-rl-budget-25, settings: {cost_budget: 25}}
  - {method: safe-rl, name: safe-rl-budget-10, settings: {cost_budget: 10}}
  - {method: ramu, name: ramu-epsilon-0.025, settings: {perturbation_scale: 0.025}}
  - {method: ramu, name: ramu-epsilon-0.05, settings: {perturbation_scale: 0.05}}
seeds: [0, 1, 2, 3, 4]
preset: small
sweep: {cost_budget: 100}
