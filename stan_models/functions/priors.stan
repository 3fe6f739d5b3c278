// Priors as data: one compiled program serves every choice of prior.

int PRIOR_FIXED() { return 1; }           // value
int PRIOR_NORMAL() { return 2; }          // mean, sd
int PRIOR_LOGNORMAL() { return 3; }       // mean and sd of log x
int PRIOR_POWER_GAMMA() { return 4; }     // shape, rate, power: x^power is gamma
int PRIOR_BETA() { return 5; }            // a, b
int PRIOR_UNIFORM() { return 6; }         // flat between the parameter's bounds
int PRIOR_GIG() { return 7; }             // p, a, b
int PRIOR_PC_CORRELATION() { return 8; }  // rate
int PRIOR_PC_MIXING() { return 9; }       // rate, then pairs (eigenvalue - 1, multiplicity)
int PRIOR_TAPERED() { return 10; }        // scale, reach
int PRIOR_LKJ() { return 11; }            // shape: (1 + x) / 2 is beta(shape, shape)

int TRANSFORM_IDENTITY() { return 1; }
int TRANSFORM_LOG() { return 2; }
int TRANSFORM_SOFTPLUS() { return 3; }    // logarithmic below the knee, linear above it
int TRANSFORM_LOGIT() { return 4; }

// The log prior density of x, up to a constant.
real log_prior_kernel(real x, int kind, vector args) {
  real lp = 0;
  if (kind == PRIOR_NORMAL()) {
    lp = -0.5 * square((x - args[1]) / args[2]);
  } else if (kind == PRIOR_LOGNORMAL()) {
    lp = -0.5 * square((log(x) - args[1]) / args[2]) - log(x);
  } else if (kind == PRIOR_POWER_GAMMA()) {
    lp = (args[1] * args[3] - 1) * log(x) - args[2] * pow(x, args[3]);
  } else if (kind == PRIOR_BETA()) {
    lp = (args[1] - 1) * log(x) + (args[2] - 1) * log1m(x);
  } else if (kind == PRIOR_GIG()) {
    lp = (args[1] - 1) * log(x) - 0.5 * (square(args[2]) / x + square(args[3]) * x);
  } else if (kind == PRIOR_PC_CORRELATION()) {
    real squared = square(x) + 1e-200;
    real log_rest = log1m(squared);
    lp = -args[1] * sqrt(-log_rest) + 0.5 * log(-squared / log_rest) - log_rest;
  } else if (kind == PRIOR_PC_MIXING()) {
    int n = (rows(args) - 1) %/% 2;
    matrix[2, n] spectrum = to_matrix(args[2:(2 * n + 1)], 2, n);
    real phi = fmax(x, 1e-8);
    row_vector[n] scaled = phi * spectrum[1];
    real reach = sqrt(dot_product(scaled - log1p(scaled), spectrum[2]));
    real slope = dot_product(square(scaled) ./ (1 + scaled), spectrum[2]) / (2 * phi * reach);
    lp = log(slope) - args[1] * reach;
  } else if (kind == PRIOR_TAPERED()) {
    lp = log(1 / args[2] + 1 / (args[1] + x)) - x / args[2] - log1p(x / args[1]);
  } else if (kind == PRIOR_LKJ()) {
    lp = (args[1] - 1) * (log1m(x) + log1p(x));
  } else if (kind != PRIOR_FIXED() && kind != PRIOR_UNIFORM()) {
    reject("Unknown prior: ", kind);
  }
  return lp;
}

// Every scalar parameter on its natural scale, from the unconstrained values u of the free ones.
// Each row of bounds is (lower, upper, knee).
vector natural_parameters(vector u, array[] int kind, array[] vector args, array[] int transform,
                          array[] vector bounds) {
  vector[size(kind)] theta;
  int j = 0;
  for (i in 1:size(kind)) {
    if (kind[i] == PRIOR_FIXED()) {
      theta[i] = args[i, 1];
    } else {
      j += 1;
      if (transform[i] == TRANSFORM_LOG()) {
        theta[i] = bounds[i, 1] + exp(u[j]);
      } else if (transform[i] == TRANSFORM_SOFTPLUS()) {
        theta[i] = bounds[i, 1] + bounds[i, 3] * log1p_exp(u[j]);
      } else if (transform[i] == TRANSFORM_LOGIT()) {
        theta[i] = bounds[i, 1] + (bounds[i, 2] - bounds[i, 1]) * inv_logit(u[j]);
      } else {
        theta[i] = u[j];
      }
    }
  }
  return theta;
}

// The log prior density of u, Jacobian included, up to a constant. theta is from the above.
real parameters_log_prior(vector u, vector theta, array[] int kind, array[] vector args,
                          array[] int transform) {
  real lp = 0;
  int j = 0;
  for (i in 1:size(kind)) {
    if (kind[i] != PRIOR_FIXED()) {
      j += 1;
      if (transform[i] == TRANSFORM_LOG()) {
        lp += u[j];
      } else if (transform[i] == TRANSFORM_SOFTPLUS()) {
        lp += log_inv_logit(u[j]);
      } else if (transform[i] == TRANSFORM_LOGIT()) {
        lp += log_inv_logit(u[j]) + log1m_inv_logit(u[j]);
      }
      lp += log_prior_kernel(theta[i], kind[i], args[i]);
    }
  }
  return lp;
}
