// Like parameters_lp in priors.stan, for a target that sums over several sets of bounds. The log
// prior and Jacobian come back as a last entry, with the constants that depend on the bounds.
vector parameters_and_log_prior(vector u, array[] int kind, array[] vector args,
                                array[] int transform, array[] vector bounds) {
  vector[size(kind)] theta;
  real lp = 0;
  int j = 0;
  for (i in 1:size(kind)) {
    if (kind[i] == PRIOR_FIXED()) {
      theta[i] = args[i, 1];
    } else {
      j += 1;
      if (transform[i] == TRANSFORM_LOG()) {
        theta[i] = bounds[i, 1] + exp(u[j]);
        lp += u[j];
      } else if (transform[i] == TRANSFORM_SOFTPLUS()) {
        theta[i] = bounds[i, 1] + bounds[i, 3] * log1p_exp(u[j]);
        lp += log(bounds[i, 3]) + log_inv_logit(u[j]);
      } else if (transform[i] == TRANSFORM_LOGIT()) {
        theta[i] = bounds[i, 1] + (bounds[i, 2] - bounds[i, 1]) * inv_logit(u[j]);
        lp += log(bounds[i, 2] - bounds[i, 1]) + log_inv_logit(u[j]) + log1m_inv_logit(u[j]);
      } else {
        theta[i] = u[j];
      }
      lp += log_prior_kernel(theta[i], kind[i], args[i]);
    }
  }
  return append_row(theta, lp);
}
