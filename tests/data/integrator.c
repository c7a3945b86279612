/* A co-simulation FMU for tests, for FMI 2 or 3: level' = gain * push * is_on. Its solver fails above a level of 100. */
#include <stdlib.h>
#include <string.h>

enum { LEVEL, PUSH, GAIN, SQUARE, IS_ON, COUNT };
typedef void (*Log2)(void *, const char *, int, const char *, const char *, ...);
typedef void (*Log3)(void *, int, const char *, const char *);
typedef struct { double values[COUNT]; Log2 log2; Log3 log3; } Plant;
#define EACH for (size_t i = 0; i < n; i++)

static int reset(Plant *plant) { memcpy(plant->values, (double[COUNT]){0, 0, 2, 0, 1}, sizeof plant->values); return 0; }
static Plant *create(Log2 log2, Log3 log3) { Plant *plant = malloc(sizeof *plant); *plant = (Plant){{0}, log2, log3}; reset(plant); return plant; }
static int step(Plant *plant, double size) {
    double *x = plant->values;
    x[LEVEL] += size * x[GAIN] * x[PUSH] * x[IS_ON];
    x[SQUARE] = x[LEVEL] * x[LEVEL];
    if (x[LEVEL] <= 100) return 0;
    if (plant->log2) plant->log2(0, "plant", 3, "error", "The level has overflowed.");
    else plant->log3(0, 3, "error", "The level has overflowed.");
    return 3;
}

void *fmi2Instantiate(char *name, int type, char *guid, char *folder, Log2 *callbacks) { return create(callbacks[0], 0); }
void fmi2FreeInstance(Plant *plant) { free(plant); }
int fmi2Reset(Plant *plant) { return reset(plant); }
int fmi2DoStep(Plant *plant, double time, double size) { return step(plant, size); }
int fmi2GetReal(Plant *plant, unsigned *at, size_t n, double *x) { EACH x[i] = plant->values[at[i]]; return 0; }
int fmi2SetReal(Plant *plant, unsigned *at, size_t n, double *x) { EACH plant->values[at[i]] = x[i]; return 0; }
int fmi2SetBoolean(Plant *plant, unsigned *at, size_t n, int *x) { EACH plant->values[at[i]] = x[i]; return 0; }

void *fmi3InstantiateCoSimulation(char *name, char *token, char *folder, _Bool a, _Bool b, _Bool c, _Bool d, void *required,
                                  size_t n, void *environment, Log3 log) { return create(0, log); }
void fmi3FreeInstance(Plant *plant) { free(plant); }
int fmi3Reset(Plant *plant) { return reset(plant); }
int fmi3DoStep(Plant *plant, double time, double size) { return step(plant, size); }
int fmi3GetFloat64(Plant *plant, unsigned *at, size_t n, double *x) { return fmi2GetReal(plant, at, n, x); }
int fmi3SetFloat64(Plant *plant, unsigned *at, size_t n, double *x) { return fmi2SetReal(plant, at, n, x); }
int fmi3SetBoolean(Plant *plant, unsigned *at, size_t n, _Bool *x) { EACH plant->values[at[i]] = x[i]; return 0; }
