/* A control policy, written by sb3-ramu 0.3.0. It is C99, and needs math.h and no heap.
 *
 * Call no_range_reset at the start of each episode, and no_range_step once in every sampling period.
 *
 * The inputs are raw, in the units of the environment. Outside these limits, the status is not 0.
 *   observation[0]: "observation[0]", from -2.99824 to 2.99763
 *   observation[1]: "observation[1]", from -1e-06 to 1e-06
 *
 * The outputs are always finite, and within these bounds.
 *   action[0]: "action", from -1 to 1
 *
 * The budget for the mean of "cost" is 6 per episode.
 * It was trained with no stated range of plants.
 * Training is no verdict. For one on this code, run: sb3-ramu evaluate no_range.c
 */
#ifndef NO_RANGE_POLICY_H
#define NO_RANGE_POLICY_H

#define NO_RANGE_N_OBSERVATIONS 2
#define NO_RANGE_N_ACTIONS 1

/* The status of a step. Unless it is 0, do not trust the action: fall back, and reset before you return to the policy. */
#define NO_RANGE_OK 0
#define NO_RANGE_NOT_FINITE 1   /* An observation is NaN or infinite. */
#define NO_RANGE_OUT_OF_RANGE 2 /* An observation is far outside all that training saw. */

#ifdef __cplusplus
extern "C" {
#endif

typedef struct {
    float memory[1]; /* This policy has no memory, and C has no empty struct. */
} no_range_state;

void no_range_reset(no_range_state *state);
int no_range_step(no_range_state *state, const float *observation, float *action);

#ifdef __cplusplus
}
#endif

#endif
