#define LANES 4
#include "kernels.h"

#include "projections.h"
