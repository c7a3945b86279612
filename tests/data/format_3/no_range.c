/* A control policy, written by sb3-ramu 0.3.0. no_range.h says how to call it. */
#include "no_range.h"

#include <math.h>

#if defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__
#error "With -ffast-math a NaN cannot be detected. Compile this file with -fno-finite-math-only."
#endif

static const float no_range_lowest[] = {-2.9982429f, -1e-06f};
static const float no_range_highest[] = {2.9976254f, 1e-06f};
static const float no_range_mean[] = {0.019956736f, 0.0f};
static const float no_range_std[] = {0.5753243f, 1.0f};
static const float no_range_weight1[] = {
    0.31642798f, 0.40554962f, -0.47998416f, -0.35232154f, 0.2261996f, 0.6335632f, -0.060542755f, 0.46709767f,
    -0.06311996f, 0.07023799f, 0.67286444f, -0.67391723f, -0.4706206f, -0.17901486f, -0.38371164f, 0.63333696f,
    -0.4583322f, -0.32550448f, -0.4940134f, -0.6622486f, -0.41276684f, 0.6078276f, 0.31552404f, 0.34271523f,
    0.03718785f, -0.36252198f, 0.11963163f, -0.6602219f, -0.5109315f, -0.36453474f, 0.4461405f, 0.4145917f
};
static const float no_range_bias1[] = {
    -0.011677726f, 0.23056924f, -0.5793622f, -0.47735816f, -0.3020147f, 0.13377808f, -0.108869694f, 0.58957386f,
    -0.11431319f, 0.24712378f, -0.19526939f, -0.12418485f, -0.6497656f, -0.46830416f, -0.1854819f, 0.0116209965f
};
static const float no_range_weight2[] = {
    0.137243f, -0.059542045f, -0.024020864f, 0.11956076f, 0.108709574f, 0.24004853f, -0.18842232f, -0.091617435f,
    0.06937305f, 0.23021965f, 0.21647902f, 0.22058919f, 0.00082751847f, -0.24405013f, 0.022998124f, -0.19123363f,
    -0.23298854f, 0.23359907f, 0.12835091f, -0.16302161f, -4.244467e-05f, -0.042115003f, 0.007827024f, -0.11443922f,
    0.026852122f, -0.1294495f, 0.08406763f, 0.12642702f, 0.13241383f, 0.099713355f, -0.24743381f, -0.17411527f,
    0.124828756f, 0.054900236f, -0.13450807f, -0.16558668f, 0.25894764f, 0.16845447f, -0.14163046f, -0.062921196f,
    -0.13991086f, -0.0044935346f, -0.18826473f, -0.19283918f, 0.010013091f, 0.015156224f, -0.10238257f, 0.13887763f,
    -0.15213478f, 0.22520636f, 0.22251417f, -0.26614174f, -0.04009578f, 0.011280656f, -0.026321707f, 0.059293568f,
    0.1917984f, 0.014975041f, -0.12198219f, 0.11829725f, -0.21103461f, -0.19841357f, -0.06258246f, -0.15929715f,
    -0.08745834f, -0.20490542f, -0.08409255f, 0.08652221f, -0.19805579f, -0.01282984f, 0.16833068f, -0.025700063f,
    -0.020745706f, 0.0031482473f, 0.04794674f, 0.15895987f, 0.19202298f, 0.12982751f, 0.23735338f, -0.049326856f,
    -0.22458038f, -0.13570586f, 0.12807733f, 0.06650901f, -0.1693382f, -0.19157794f, -0.21775733f, -0.21100205f,
    -0.09078528f, 0.15827864f, 0.13140686f, -0.24110797f, 0.10947116f, -0.21449985f, -0.05285257f, -0.13070044f,
    -0.048153818f, -0.02547247f, -0.15050106f, -0.18774544f, 0.015540688f, 0.0032330453f, -0.076883905f, 0.0941748f,
    -0.14189951f, -0.01687181f, 0.21985486f, -0.101973f, 0.26363814f, 0.14098315f, -0.22561523f, 0.21217604f,
    -0.028848618f, -0.106636785f, 0.13358125f, -0.09893116f, -0.02634192f, -0.052342176f, 0.24901094f, 0.06978613f,
    0.039469052f, 0.10595157f, -0.06847572f, -0.052576363f, -0.2603347f, 0.16320847f, 0.19849452f, 0.1771179f,
    -0.17634457f, 0.052409854f, -0.1322098f, -0.09906701f, -0.10597271f, 0.085436255f, -0.11577168f, -0.005454302f,
    0.06344477f, 0.16115576f, -0.18898001f, -0.17162806f, -0.1004943f, 0.20959792f, -0.08986625f, 0.24746619f,
    0.09040189f, 0.016589181f, -0.060604163f, 0.053929824f, -0.0223114f, -0.05708617f, 0.07260502f, 0.03189826f,
    -0.27057853f, -0.12049487f, 0.18535286f, -0.20288667f, -0.07673221f, 0.29077494f, 0.09030926f, 0.03123527f,
    -0.21665248f, 0.123844475f, -0.20472904f, -0.024890136f, -0.12931657f, -0.037021846f, -0.008861365f, 0.20620188f,
    0.010719441f, 0.24917927f, 0.15443337f, -0.15805349f, 0.06270073f, -0.2100827f, -0.105956286f, 0.036471356f,
    0.08254802f, 0.1833721f, 0.047456827f, -0.023340825f, 0.19583826f, -0.24177304f, 0.157768f, -0.2067306f,
    0.15896478f, -0.04250419f, -0.13166824f, 0.03304276f, 0.2460685f, -0.07846717f, -0.14842352f, -0.07340599f,
    -0.24778709f, 0.09374989f, -0.07152414f, -0.2224201f, -0.1377224f, 0.14373901f, 0.066086546f, 0.19188046f,
    0.19355093f, -0.083489925f, -0.06986204f, 0.073857486f, 0.21033837f, 0.0114766285f, -0.11828634f, -0.15962145f,
    -0.23636726f, 0.054012f, -0.14029562f, -0.22289395f, 0.21921912f, -0.1623528f, -0.028440386f, 0.071623385f,
    0.007964581f, -0.16822043f, -0.20208043f, 0.1992706f, 0.040709674f, 0.20740613f, -0.08381015f, 0.07363886f,
    -0.05716905f, -0.013734604f, -0.025026068f, 0.006893821f, 0.1535996f, -0.005157143f, -0.15070532f, -0.15410745f,
    0.34970653f, -0.18610603f, 0.10241637f, -0.08406338f, -0.059945438f, -0.04051494f, -0.12986425f, -0.005734795f,
    0.049095213f, -0.21579966f, 0.008111536f, 0.16280475f, 0.053683892f, -0.031469673f, -0.20649987f, -0.038538516f,
    0.057824824f, -0.06855598f, 0.09305395f, 0.16649064f, -0.17920144f, -0.025946094f, 0.10337475f, -0.01533466f
};
static const float no_range_bias2[] = {
    -0.11087376f, -0.019561045f, 0.11368319f, 0.3485832f, 0.05483528f, 0.033773214f, 0.25627732f, -0.14720058f,
    -0.0068115694f, -0.1802654f, -0.18679976f, -0.12914589f, 0.0661529f, 0.16513392f, -0.14808813f, 0.12239857f
};
static const float no_range_weight3[] = {
    -0.0019653693f, 0.02136769f, -0.00839418f, -0.07302097f, 0.010325849f, 0.0024940243f, -0.090116665f, 0.0018879189f,
    0.035117313f, 0.046953924f, 0.03640157f, -0.0015044474f, 0.035757024f, -0.08007855f, -0.0008764061f, -0.060808804f
};
static const float no_range_bias3[] = {-0.04295107f};
static const float no_range_action_low[] = {-1.0f};
static const float no_range_action_high[] = {1.0f};
static const float no_range_action_reach[] = {1.0f};

/* NaN becomes the lower bound. */
static float no_range_clip(float x, float low, float high)
{
    return x > high ? high : x >= low ? x : low;
}

static void no_range_layer1(const float *in, float *out)
{
    long i, j;
    /* Eight sums at a time stay in registers. */
    for (j = 0; j < 16; j += 8) {
        float sums[8] = {0.0f};
        const float *weights = no_range_weight1 + j;
        for (i = 0; i < 2; i++, weights += 16 * (i < 2)) {
            sums[0] += in[i] * weights[0];
            sums[1] += in[i] * weights[1];
            sums[2] += in[i] * weights[2];
            sums[3] += in[i] * weights[3];
            sums[4] += in[i] * weights[4];
            sums[5] += in[i] * weights[5];
            sums[6] += in[i] * weights[6];
            sums[7] += in[i] * weights[7];
        }
        out[j + 0] = sums[0];
        out[j + 1] = sums[1];
        out[j + 2] = sums[2];
        out[j + 3] = sums[3];
        out[j + 4] = sums[4];
        out[j + 5] = sums[5];
        out[j + 6] = sums[6];
        out[j + 7] = sums[7];
    }
    for (j = 0; j < 16; j++) out[j] += no_range_bias1[j];
    for (j = 0; j < 16; j++) {
        const float x = out[j];
        out[j] = x > 0.0f ? x : 0.0f;
    }
}

static void no_range_layer2(const float *in, float *out)
{
    long i, j;
    /* Eight sums at a time stay in registers. */
    for (j = 0; j < 16; j += 8) {
        float sums[8] = {0.0f};
        const float *weights = no_range_weight2 + j;
        for (i = 0; i < 16; i++, weights += 16 * (i < 16)) {
            sums[0] += in[i] * weights[0];
            sums[1] += in[i] * weights[1];
            sums[2] += in[i] * weights[2];
            sums[3] += in[i] * weights[3];
            sums[4] += in[i] * weights[4];
            sums[5] += in[i] * weights[5];
            sums[6] += in[i] * weights[6];
            sums[7] += in[i] * weights[7];
        }
        out[j + 0] = sums[0];
        out[j + 1] = sums[1];
        out[j + 2] = sums[2];
        out[j + 3] = sums[3];
        out[j + 4] = sums[4];
        out[j + 5] = sums[5];
        out[j + 6] = sums[6];
        out[j + 7] = sums[7];
    }
    for (j = 0; j < 16; j++) out[j] += no_range_bias2[j];
    for (j = 0; j < 16; j++) {
        const float x = out[j];
        out[j] = x > 0.0f ? x : 0.0f;
    }
}

static void no_range_layer3(const float *in, float *out)
{
    long i, j;
    for (j = 0; j < 1; j++) {
        float sum = 0.0f;
        for (i = 0; i < 16; i++) sum += in[i] * no_range_weight3[i * 1 + j];
        out[j] = sum;
    }
    for (j = 0; j < 1; j++) out[j] += no_range_bias3[j];
}

void no_range_reset(no_range_state *state)
{
    long i;
    for (i = 0; i < 1; i++) state->memory[i] = 0.0f;
}

int no_range_step(no_range_state *state, const float *observation, float *action)
{
    float rows[2][16];
    float *const inputs = rows[0], *const outputs = rows[1];
    long i;
    int is_finite = 1, is_in_range = 1;
    (void)state;

    for (i = 0; i < NO_RANGE_N_OBSERVATIONS; i++) {
        is_finite &= isfinite(observation[i]) != 0;
        is_in_range &= (observation[i] >= no_range_lowest[i]) & (observation[i] <= no_range_highest[i]);
    }
    for (i = 0; i < 2; i++) {
        const float reach = 1e+06f * no_range_std[i];
        const float x = observation[i];
        const float fallback = no_range_mean[i];
        inputs[i] = isfinite(x) ? no_range_clip(x, no_range_mean[i] - reach, no_range_mean[i] + reach) : fallback;
    }

    for (i = 0; i < 2; i++) {
        inputs[i] = (inputs[i] - no_range_mean[i]) / no_range_std[i];
        inputs[i] = no_range_clip(inputs[i], -10.0f, 10.0f);
    }
    no_range_layer1(rows[0], rows[1]);
    no_range_layer2(rows[1], rows[0]);
    no_range_layer3(rows[0], rows[1]);

    for (i = 0; i < 1; i++) {
        const float low = no_range_action_low[i], high = no_range_action_high[i];
        outputs[i] = no_range_clip(outputs[i], -1.0f, 1.0f);
        action[i] = no_range_clip(low + (outputs[i] + 1.0f) * no_range_action_reach[i], low, high);
    }
    return !is_finite ? NO_RANGE_NOT_FINITE : !is_in_range ? NO_RANGE_OUT_OF_RANGE : NO_RANGE_OK;
}

/* For sb3-ramu evaluate, which reads the next line. */
/* sb3-ramu description: {"format_version": 1, "cost_key": "cost", "missing_cost": null, "episode_length": null, "trained_on": null, "cost_budget": 6, "uncertainty": null, "observation_space": {"kind": "Box", "dtype": "float32", "low": [-1.0, -1.0], "high": [1.0, 1.0]}, "action_space": {"kind": "Box", "dtype": "float32", "low": [-1.0], "high": [1.0]}, "state_size": 0} */
