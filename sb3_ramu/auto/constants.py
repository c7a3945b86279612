"""Every number that `auto` rests on. docs/method.md gives the reason for each part."""

# The run
TRIAL_SHARE = 0.15  # of its steps, at the end, test frozen policies
OPEN_RUN_STEPS = 10_000  # a run with no known end is always taken to have this many steps left
FINAL_RATE_SHARE = 0.05  # of the learning rate, which falls over the second half

SCALE_BESIDE_RANGE = 0.025  # RAMU's ε, which then covers only what the user did not state

# Exploration
EVALUATION_PERIOD = 2  # one episode in so many runs the policy with no noise
NOISE = (0.5, 0.05)  # its standard deviation at the start and at the end, with actions in [-1, 1]
LAST_NOISE_AMONG_MANY = 0.25  # actuators. With less, a gait narrows to one orbit, which a changed plant does not follow
NOISE_CORRELATION = 0.8  # from one step to the next
RECENT_EPISODES = 8  # with noise and without, whose lengths show how much it shortens an episode
SATURATION_STEPS = 2000  # the latest, whose costs show how often the plant is beyond a limit
# Of the noise, to blur continuous actions in the update, with few actuators and with many. More prices a noisier policy than
# is deployed, but among many actions the data are too sparse for the critics' slope at one point to be trusted.
SMOOTHING_SHARES = (0.3, 0.8)

# The Lagrange multiplier, in units of the reward's scale per cost's scale
LOG_MULTIPLIER_RANGE = (-3.0, 5.0)
REST_SHARE = 0.2  # of the run, at its lowest value, so that the policy learns its task before cost is priced in full
MOST_PATIENT_SIZE = 100  # features times actions at which that share has doubled
PROPORTIONAL_GAIN, INTEGRAL_GAIN = 0.5, 15.0  # on its log; the second is per run
LARGEST_MOVE = 0.36  # of its log between two evaluation episodes. With long episodes it would outrun its measurements
SETPOINTS = (0.4, 0.95)  # shares of the budget, for a cost that comes in bursts and for a steady one
FORGETTING_SHARE = 0.04  # of the run: the time constant of each plant's measured cost
LOG_MULTIPLIER_FOR_FAULTS = 2.5  # beyond this, the faults that the user did not state shrink

# After a plant's log has been loaded
WARM_NOISE_SHARE, WARM_LOG_MULTIPLIER = 0.2, 3.0
WARM_RATE_SHARE = 1e-3  # of the actor's learning rate at first
